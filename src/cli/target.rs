//! Which cluster a command talks to, and as whom.

use std::cell::OnceCell;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use futures_util::future::select_ok;

use super::{Exit, Failure};
use crate::actors::beacon::ClusterView;
use crate::bridge::call_once;
use crate::bridge::tcp::TcpNetwork;
use crate::client::{self, DEFAULT_TIMEOUT};
use crate::config::{ConfigError, read_secret};
use crate::protocol::{Address, Reply, Request, Secret};
use crate::security::{Certificates, Credentials, Purpose};
use crate::{Client, Status};

const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// A node of the cluster; list several to ride over one that is down
    #[arg(
        long,
        env = "DSTORE_ADDR",
        hide_env_values = true,
        value_name = "HOST:PORT",
        value_delimiter = ',',
        default_value = "127.0.0.1:6379"
    )]
    pub addr: Vec<Address>,
    /// A directory from `dstore certs`: admin, a node's, or with a password, client
    #[arg(long, env = "DSTORE_CERTS", value_name = "DIR")]
    certs: Option<PathBuf>,
    /// A file with the client password; or set DSTORE_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// For a cluster without certificates, a file with the admin password; or set DSTORE_ADMIN_PASSWORD
    #[arg(long, value_name = "FILE")]
    admin_password_file: Option<PathBuf>,
    #[arg(skip)]
    loaded: OnceCell<Credentials>,
}

/// The secret in the file of a flag, or else in the variables for `key`.
fn secret(key: &'static str, flag: Option<&PathBuf>) -> Result<Option<Secret>, ConfigError> {
    let variable = |end| {
        let name = format!("DSTORE_{}{end}", key.to_uppercase());
        std::env::var_os(name).filter(|text| !text.is_empty() && flag.is_none())
    };
    let given = variable("").map(|text| Secret::new(text.to_string_lossy()));
    read_secret(key, given, flag.cloned().or(variable("_FILE").map(Into::into)).as_deref())
}

impl Target {
    pub fn credentials(&self) -> Result<Credentials, Failure> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded.clone());
        }
        let watch = |dir| Certificates::watch(dir, Purpose::Caller, None);
        let (password, admin_password) = (&self.password_file, &self.admin_password_file);
        let loaded = Credentials {
            password: secret("password", password.as_ref()).map_err(Failure::usage)?,
            admin_password: secret("admin_password", admin_password.as_ref())
                .map_err(Failure::usage)?,
            certificates: self.certs.as_deref().map(watch).transpose().map_err(Failure::usage)?,
        };
        Ok(self.loaded.get_or_init(|| loaded).clone())
    }

    pub async fn client(&self) -> Result<Client, Failure> {
        Ok(client::on_this_thread(self.addr.clone(), self.credentials()?).await?)
    }

    /// For a command that also asks single bricks. The view lasts as long as the client.
    pub async fn client_and_view(&self) -> Result<(Client, ClusterView), Failure> {
        let (seeds, credentials) = (self.addr.clone(), self.credentials()?);
        Ok(client::find(seeds, credentials, DEFAULT_TIMEOUT, Default::default()).await?)
    }

    /// With a thread of its own, as an application has it.
    pub async fn application_client(&self) -> Result<Client, Failure> {
        Ok(client::connect(self.addr.clone(), self.credentials()?, DEFAULT_TIMEOUT).await?)
    }

    /// The first node to answer, and the cluster as it sees it.
    pub async fn status(&self) -> Result<(&Address, Status), Failure> {
        let fetch = async |node| match self.ask(node, Request::Status, STATUS_TIMEOUT).await? {
            Reply::Status(status) => Ok((node, *status)),
            _ => Err(Failure(
                Exit::Unavailable,
                format!("{node} is not a DStore node; check --addr"),
            )),
        };
        select_ok(self.addr.iter().map(fetch).map(Box::pin)).await.map(|(first, _)| first)
    }

    pub async fn ask(
        &self,
        node: &Address,
        request: Request,
        time_limit: Duration,
    ) -> Result<Reply, Failure> {
        let (network, bridge) = (TcpNetwork(self.credentials()?), node.bridge());
        call_once(&network, &bridge, request, time_limit).await.map_err(|why| match why.kind() {
            ErrorKind::PermissionDenied => Failure::usage(format!("{node} refuses us: {why}")),
            _ => Failure(
                Exit::Unavailable,
                format!(
                    "cannot reach the node at {node} (its bridge is {bridge}): {why}; \
                     is DStore running there? Name another with --addr"
                ),
            ),
        })
    }
}
