//! `verify`: counts through a proxy, so that one can watch what a failover or a migration does to clients.

mod counter;
mod worker;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::ensure;
use slotway_link::{Address, ClientTls, Credentials, Dialer, Secret, StopSignals, TlsFiles, units};
use slotway_topology::api::{self, Status};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::admin::Target;
use crate::output::{self, count, say};
use worker::Worker;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// It has no flag, since flags show in the process list.
const PASSWORD_VARIABLE: &str = "SLOTWAY_VERIFY_PASSWORD";

#[derive(clap::Args)]
pub struct Arguments {
    /// The proxies to use [default: those that the dashboard lists]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    proxy: Vec<Address>,
    /// Stop after this long, instead of at Ctrl-C
    #[arg(long, value_name = "DURATION")]
    duration: Option<units::Duration>,
    /// How many connections to use
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// How many counters each connection has. They are deleted at the end
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    keys: u16,
    /// The user as which to log in
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Holds the password, unless SLOTWAY_VERIFY_PASSWORD does
    #[arg(long, value_name = "FILE", env = "SLOTWAY_VERIFY_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// Dial the proxies with TLS. Each of the next three flags implies it
    #[arg(long)]
    tls: bool,
    /// The authorities that vouch for the proxies [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// The certificate to show to the proxies
    #[arg(long, value_name = "FILE", requires = "tls_key_file")]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

/// What the connections share.
struct Run {
    proxies: Vec<Address>,
    dialer: Dialer,
    credentials: Option<Credentials>,
    is_ending: Cell<bool>,
    /// Since the last report.
    tally: RefCell<Tally>,
}

#[derive(Default)]
struct Tally {
    reads: u64,
    writes: u64,
    errors: u64,
    lost: u64,
    extra: u64,
    slowest: Duration,
    last_error: Option<String>,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.errors += other.errors;
        self.lost += other.lost;
        self.extra += other.extra;
        self.slowest = self.slowest.max(other.slowest);
    }

    fn show(&self, label: &str) {
        let Self { reads, writes, errors, lost, extra, slowest, last_error } = self;
        if output::is_json() {
            let line = serde_json::json!({
                "time": label, "reads": reads, "writes": writes, "errors": errors, "lost": lost, "extra": extra,
                "slowest_ms": slowest.as_millis() as u64, "last_error": last_error,
            });
            return drop(output::json_line(&line));
        }
        let cause =
            last_error.as_ref().map(|error| format!("  {}", error.escape_debug())).unwrap_or_default();
        let slowest = format!("{}ms", slowest.as_millis());
        say(format_args!(
            "{label:>6} {reads:>9} {writes:>9} {errors:>7} {lost:>7} {extra:>7} {slowest:>8}{cause}"
        ));
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut proxies = arguments.proxy;
    if proxies.is_empty() {
        let status: Status = arguments.target.quick()?.get(api::STATUS_ROUTE).await?;
        proxies = status.proxies.iter().map(|live| live.proxy.address.parse()).collect::<Result<_, _>>()?;
        ensure!(!proxies.is_empty(), "no proxy is live: start one, or name it with --proxy");
    }
    let password = Secret::from_file_or_variable(arguments.password_file.as_deref(), PASSWORD_VARIABLE);
    let password = password.map_err(anyhow::Error::msg)?.map(|password| password.expose().to_owned());
    ensure!(
        arguments.user.is_none() || password.is_some(),
        "--user needs a password in {PASSWORD_VARIABLE} or --password-file"
    );
    let credentials = password.map(|password| Credentials { user: arguments.user, password });
    let files = TlsFiles::new(&arguments.tls_ca_file, &arguments.tls_cert_file, &arguments.tls_key_file);
    let has_tls = arguments.tls || files != TlsFiles::default();
    let dialer = if has_tls { ClientTls::load(files)?.into() } else { Dialer::default() };
    let run =
        Rc::new(Run { proxies, dialer, credentials, is_ending: Cell::new(false), tally: RefCell::default() });
    let (local, mut workers, stem) =
        (LocalSet::new(), JoinSet::new(), format!("slotway-verify:{:016x}", fastrand::u64(..)));
    for number in 0..usize::from(arguments.clients) {
        let keys = (0..arguments.keys).map(|key| format!("{stem}:{number}:{key}"));
        workers.spawn_local_on(Worker::new(run.clone(), number, keys).run(), &local);
    }
    let total = local.run_until(report(&run, workers, arguments.duration)).await?;
    total.show("total");
    ensure!(
        total.lost == 0,
        "{}",
        count(total.lost as usize, "acknowledged write was lost", "acknowledged writes were lost")
    );
    ensure!(total.extra == 0, "the counters are higher than the writes explain, by {}", total.extra);
    ensure!(total.writes > 0, "no write succeeded, so nothing was verified");
    Ok(())
}

/// Prints a line each second until the workers have ended, and returns the sum. A second signal ends it at once.
async fn report(
    run: &Run,
    mut workers: JoinSet<()>,
    duration: Option<units::Duration>,
) -> anyhow::Result<Tally> {
    let (mut signals, started, mut total) = (StopSignals::new()?, Instant::now(), Tally::default());
    let mut ticks = interval_at(started + REPORT_INTERVAL, REPORT_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut time_is_up = Box::pin(tokio::time::sleep(duration.map_or(Duration::MAX, |duration| duration.0)));
    if !output::is_json() {
        say("  TIME     READS    WRITES  ERRORS    LOST   EXTRA  SLOWEST");
    }
    while !workers.is_empty() {
        tokio::select! {
            _ = ticks.tick() => {
                let second = run.tally.take();
                second.show(&format!("{}s", started.elapsed().as_secs()));
                total.add(&second);
            }
            () = &mut time_is_up, if !run.is_ending.get() => run.is_ending.set(true),
            () = signals.received() => if run.is_ending.replace(true) { break },
            _ = workers.join_next() => {}
        }
    }
    let rest = run.tally.take();
    total.add(&rest);
    Ok(Tally { last_error: rest.last_error, ..total })
}
