//! Which dashboard a command calls, and with what credentials.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use slotway_link::http::{self, Client, Url};
use slotway_link::{ClientTls, Secret, TlsFiles};
use slotway_topology::api::code;

/// It has no flag, since flags show in the process list.
pub const TOKEN_VARIABLE: &str = "SLOTWAY_TOKEN";

/// For requests that the dashboard answers from memory.
const QUICK_TIMEOUT: Duration = Duration::from_secs(10);
/// For requests that may read every key's name.
const PATIENT_TIMEOUT: Duration = Duration::from_secs(3600);
/// Outlasts a restart of the dashboard, or an election with the default lease.
const RETRY_PATIENCE: Duration = Duration::from_secs(15);
const HEADING: &str = "Dashboard";

// The flags of every command that calls the dashboard. A doc comment would become those commands' help.
#[derive(clap::Args)]
pub struct Target {
    /// Print JSON, and send all other text to standard error
    #[arg(long, global = true)]
    pub json: bool,
    /// The dashboard's URL, or several with commas between them
    #[arg(long, global = true, help_heading = HEADING, value_name = "URL", value_delimiter = ',')]
    #[arg(env = "SLOTWAY_DASHBOARD", default_value = "http://127.0.0.1:18080")]
    dashboard: Vec<Url>,
    /// Holds the token to send, unless that is in SLOTWAY_TOKEN
    #[arg(long, global = true, help_heading = HEADING, value_name = "FILE", env = "SLOTWAY_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// The authorities that vouch for an https dashboard [default: the system's]
    #[arg(long, global = true, help_heading = HEADING, value_name = "FILE", env = "SLOTWAY_DASHBOARD_CA_FILE")]
    #[arg(hide_short_help = true)]
    dashboard_ca_file: Option<PathBuf>,
    /// The certificate to show to a dashboard that asks for one
    #[arg(long, global = true, help_heading = HEADING, value_name = "FILE", env = "SLOTWAY_DASHBOARD_CERT_FILE")]
    #[arg(hide_short_help = true)]
    dashboard_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, global = true, help_heading = HEADING, value_name = "FILE", env = "SLOTWAY_DASHBOARD_KEY_FILE")]
    #[arg(hide_short_help = true)]
    dashboard_key_file: Option<PathBuf>,
}

impl Target {
    /// For reading.
    pub fn quick(&self) -> anyhow::Result<Client> {
        self.client(QUICK_TIMEOUT)
    }

    /// For scans and changes. A change whose answer is lost is sent again, and is still made only once.
    pub fn patient(&self) -> anyhow::Result<Client> {
        Ok(self.client(PATIENT_TIMEOUT)?.retrying(RETRY_PATIENCE))
    }

    /// For the pages of a file, which cannot be sent again.
    pub(super) fn for_pages(&self) -> anyhow::Result<Client> {
        self.client(PATIENT_TIMEOUT)
    }

    fn client(&self, timeout: Duration) -> anyhow::Result<Client> {
        let token = Secret::from_file_or_variable(self.token_file.as_deref(), TOKEN_VARIABLE);
        let client =
            Client::new(self.dashboard.clone(), timeout).with_token(token.map_err(|cause| anyhow!(cause))?);
        if !self.dashboard.iter().any(|url| url.is_tls) {
            return Ok(client);
        }
        let files =
            TlsFiles::new(&self.dashboard_ca_file, &self.dashboard_cert_file, &self.dashboard_key_file);
        Ok(client.with_tls(ClientTls::load(files)?))
    }
}

/// Adds the remedy to a failure that these flags can mend.
pub fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(http::Error::Unreachable(cause)) if cause.contains("certificate") => {
            anyhow!("{error}: see --dashboard-ca-file")
        }
        Some(http::Error::Unreachable(_)) => {
            anyhow!("{error}: start the dashboard, or name it with --dashboard or SLOTWAY_DASHBOARD")
        }
        Some(http::Error::Api { code, .. }) if code == code::UNAUTHORIZED => anyhow!(
            "{error}\nPut a token in {TOKEN_VARIABLE}, or name its file with --token-file. With an admin's \
             password, `slotway token add NAME --role admin --login ACCOUNT` makes one."
        ),
        _ => error,
    }
}
