//! The control socket: one line of JSON asks, and one answers.

use std::{
    fs,
    io::{ErrorKind, Read, Write},
    net::IpAddr,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net,
    },
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{mpsc, oneshot},
    time::timeout,
};

const PATIENCE: Duration = Duration::from_secs(15);
const LONGEST_REQUEST: u64 = 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Status,
    /// What the page shows.
    View,
    /// All that the routers do beyond the IGP.
    Policy,
    /// What watches some traffic.
    Explain {
        source: IpAddr,
        destination: IpAddr,
    },
    /// Ends one suspicion, or all of this router's.
    Clear {
        id: Option<u32>,
    },
    /// Ends them all, and makes no response until the next reload.
    Undo,
}

pub type Reply = Result<Value, String>;

/// A request, and where its answer goes.
pub struct Call {
    pub request: Request,
    pub reply: oneshot::Sender<Reply>,
}

/// Puts a request to the main loop.
pub async fn ask(inputs: &mpsc::Sender<impl From<Call>>, request: Request) -> Reply {
    let (reply, replied) = oneshot::channel();
    _ = inputs.send(Call { request, reply }.into()).await;
    replied.await.unwrap_or_else(|_| Err("the agent is stopping".into()))
}

pub fn listen(path: &Path) -> Result<UnixListener> {
    ensure!(
        net::UnixStream::connect(path).is_err(),
        "another agent is running at {}",
        path.display()
    );
    let bind = || {
        path.parent().map(fs::create_dir_all).transpose()?;
        if fs::symlink_metadata(path).is_ok_and(|left| left.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o660)).map(|()| listener)
    };
    bind().with_context(|| {
        format!("cannot create the control socket {}; check `socket`", path.display())
    })
}

pub async fn serve(listener: UnixListener, inputs: mpsc::Sender<impl From<Call> + Send + 'static>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(timeout(PATIENCE, answer(stream, inputs.clone()))),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(mut stream: UnixStream, inputs: mpsc::Sender<impl From<Call>>) -> Result<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_line(&mut line).await?;
    let reply = match serde_json::from_str(&line) {
        Ok(request) => ask(&inputs, request).await,
        Err(error) => Err(format!("the agent does not know this request: {error}")),
    };
    Ok(stream.write_all(&serde_json::to_vec(&reply)?).await?)
}

/// Asks the running agent, or gives nothing if there is none.
pub fn request<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<Option<T>> {
    let mut stream = match net::UnixStream::connect(path) {
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            return Ok(None);
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("no permission for {}; run as root or in the agent's group", path.display())
        }
        stream => {
            stream.with_context(|| format!("cannot reach the agent at {}", path.display()))?
        }
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut answer = Vec::new();
    let exchange = writeln!(stream, "{}", serde_json::to_string(request)?)
        .and_then(|()| stream.read_to_end(&mut answer));
    exchange.with_context(|| format!("the agent at {} does not answer", path.display()))?;
    let reply: Result<T, String> =
        serde_json::from_slice(&answer).context("the agent's answer is of another version")?;
    reply.map(Some).map_err(|error| anyhow!(error))
}
