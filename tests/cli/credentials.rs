//! Securing a running cluster from the command line.

use slotway_harness::{Backend, Cluster, Proxy, SecretFile, run, run_with_input};

#[test]
fn a_running_cluster_is_secured_without_losing_its_proxies() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let dashboard = &cluster.dashboard;
    let typing = |input: &str, arguments: &str| {
        run_with_input(&mut dashboard.admin_command(arguments), input.as_bytes())
    };
    let add_admin = || typing("a long password\n", "account add maria --role admin");
    dashboard.admin("whoami").expect(0, "requires no login");
    dashboard.admin("token add brief --role admin --expires-in 1h").expect(1, "the only admin would expire");
    add_admin().expect(1, "would shut out the proxies");

    let added = dashboard.admin("token add proxies --role proxy");
    added.expect(0, "requires no login until");
    let proxy_token = SecretFile::new(added.stdout.trim());
    assert!(cluster.proxies[0].terminate().success());
    cluster.proxies[0] = Proxy::start(&dashboard.url(), &["--dashboard-token-file", proxy_token.path()]);
    add_admin().expect(0, "Admin commands now need a token");
    cluster.proxies[0].client().ok("CONFIG SET maxmemory 0");
    dashboard.admin("status").expect(1, "Put a token in SLOTWAY_TOKEN");
    dashboard.admin("whoami").expect(1, "requires a login");

    let trade = "token add laptop --role admin --expires-in 30d --login maria";
    typing("a wrong password\n", trade).expect(1, "the name or the password is wrong");
    let token = SecretFile::new(typing("a long password\r\n", trade).success().trim());
    let admin =
        |arguments: &str| run(dashboard.admin_command(arguments).env("SLOTWAY_TOKEN_FILE", token.path()));
    admin("whoami").expect(0, "token:laptop (admin)");
    admin("token list").expect(0, "proxies  proxy");
    admin("events").expect(0, "token laptop was added, with the role admin (by maria from 127.0.0.1)");
    admin("account set maria --role read-only").expect(1, "last admin that does not expire");
    admin("account remove maria").expect(1, "last admin that does not expire");
    admin("account password maria").expect(1, "no password on standard input");
    admin(&format!("account password maria --password-file {}", proxy_token.path()))
        .expect(0, "Changed the password");
    admin("account remove maria --force").success();
    admin("account list").expect(0, "There are no accounts");
    admin("token remove laptop").expect(0, "requires no login until");
    dashboard.admin("status").success();
}
