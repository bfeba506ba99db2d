//! `store copy`.

use std::path::PathBuf;

use slotway_dashboard::{EtcdAccess, copy_store};
use slotway_link::Secret;

use crate::output::{count, say};

/// It has no flag, since flags show in the process list.
const PASSWORD_VARIABLE: &str = "SLOTWAY_ETCD_PASSWORD";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy a store into an empty one. Each is a folder or etcd[s]://HOST:PORT[,…][/PREFIX]
    Copy(CopyArguments),
}

#[derive(clap::Args)]
pub struct CopyArguments {
    /// The store to read
    from: String,
    /// The store to create
    to: String,
    /// Take a backup of a store that a dashboard is using
    #[arg(long)]
    live: bool,
    /// The authorities that vouch for etcd [default: the system's]
    #[arg(long, value_name = "FILE", env = "SLOTWAY_ETCD_CA_FILE")]
    etcd_ca_file: Option<PathBuf>,
    /// The certificate to show to etcd
    #[arg(long, value_name = "FILE", env = "SLOTWAY_ETCD_CERT_FILE")]
    etcd_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", env = "SLOTWAY_ETCD_KEY_FILE")]
    etcd_key_file: Option<PathBuf>,
    /// The user as which to log in to etcd
    #[arg(long, value_name = "USER", env = "SLOTWAY_ETCD_USER")]
    etcd_user: Option<String>,
    /// Holds that user's password, unless SLOTWAY_ETCD_PASSWORD does
    #[arg(long, value_name = "FILE", env = "SLOTWAY_ETCD_PASSWORD_FILE")]
    etcd_password_file: Option<PathBuf>,
}

pub async fn run(Command::Copy(arguments): Command) -> anyhow::Result<()> {
    let CopyArguments {
        from,
        to,
        live,
        etcd_ca_file,
        etcd_cert_file,
        etcd_key_file,
        etcd_user,
        etcd_password_file,
    } = arguments;
    let mut access = EtcdAccess::default();
    (access.ca_file, access.cert_file, access.key_file) = (etcd_ca_file, etcd_cert_file, etcd_key_file);
    access.user = etcd_user;
    access.password = Secret::from_file_or_variable(etcd_password_file.as_deref(), PASSWORD_VARIABLE)
        .map_err(anyhow::Error::msg)?;
    let copied = copy_store(&from, &to, &access, live).await?;
    let records = count(copied.records, "record", "records");
    say(format_args!("Copied cluster {} at epoch {} to {to}: {records}.", copied.cluster_id, copied.epoch));
    Ok(())
}
