//! A directory and a block of ports, and the processes that run in them.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex, mpsc};

use dstore::Status;
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use super::{Redis, TIMEOUT, outcome_of, until};

const BLOCK: u16 = 16;

pub struct Sandbox {
    /// The first of a block of ports that are free, and whose derived ports are too.
    pub port: u16,
    /// The program, and the variables, of each command.
    pub binary: PathBuf,
    pub variables: Vec<(&'static str, String)>,
    dir: TempDir,
    /// Tells other tests, in any process, that the block is taken.
    _claim: TcpListener,
}

impl Sandbox {
    pub fn new() -> Sandbox {
        let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |port: u16| {
            let claim = bind(port + BLOCK - 1)?;
            // By connecting: a listener could leak into a process that another test is forking.
            let mut ports = (port..port + BLOCK - 1)
                .flat_map(|port| [port, port + 1000, port + 10_000, port + 11_000, port + 12_000]);
            ports
                .all(|port| std::net::TcpStream::connect(("127.0.0.1", port)).is_err())
                .then_some((port, claim))
        };
        // All of these stay below the ports that the system hands out.
        let (port, _claim) =
            (10_000..11_000 - BLOCK).step_by(BLOCK.into()).find_map(claim).expect("free ports");
        let binary = env!("CARGO_BIN_EXE_dstore").into();
        Sandbox { port, binary, variables: Vec::new(), dir: tempfile::tempdir().unwrap(), _claim }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn address(&self, node: u16) -> String {
        format!("127.0.0.1:{}", self.port + node)
    }

    /// `dstore` with the words of `line`, in the sandbox's directory.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(line.split_whitespace())
            .current_dir(self.dir.path())
            .stdin(Stdio::null())
            .env_clear();
        // Tests share a small machine, so a slow call is no failure here.
        command.env("DSTORE_CLIENT_TIMEOUT", "30s").env("DSTORE_ADDR", self.address(0));
        // Half of the tests run the gateway as a larger machine would.
        command.env(
            "DSTORE_GATEWAY_THREADS",
            if std::thread::current().name().map_or(0, str::len).is_multiple_of(2) {
                "0"
            } else {
                "2"
            },
        );
        command.envs(self.variables.iter().cloned());
        command
    }

    /// A server command on the sandbox's port.
    pub fn server(&self, line: &str) -> Command {
        self.command(&format!("{line} --port {}", self.port))
    }

    /// `dstore node` for founder `index` of three.
    pub fn node(&self, index: u16) -> Command {
        let peers = [0, 1, 2].map(|node| self.address(node)).join(",");
        self.command(&format!(
            "node --name n{index} --dir n{index} --port {} --peers {peers}",
            self.port + index
        ))
    }

    pub fn start(&self, line: &str) -> Server {
        Server::spawn(&mut self.server(line)).ready()
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// The exit code, and all that was printed.
    pub fn outcome(&self, line: &str) -> (i32, String) {
        outcome_of(&mut self.command(line))
    }

    #[track_caller]
    pub fn expect(&self, line: &str, code: i32, part: &str) {
        let (found, text) = self.outcome(line);
        assert!(found == code && text.contains(part), "{line}: exit code {found}, {text}");
    }

    pub fn three_nodes(&self) -> Vec<Server> {
        [0, 1, 2].map(|index| Server::spawn(&mut self.node(index))).map(Server::ready).into()
    }

    /// A real Redis, on the port of node `index`.
    pub fn redis_server(&self, index: u16, options: &str) -> Server {
        self.other_server("redis-server", index, options)
    }

    /// The same for another `program` that takes Redis's options.
    pub fn other_server(&self, program: &str, index: u16, options: &str) -> Server {
        let (mut redis, port) = (Command::new(program), self.port + index);
        redis.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let server = Server::spawn(redis.args(options.split(' ')).current_dir(self.dir.path()));
        until("Redis listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        server
    }

    pub fn redis(&self, node: u16) -> Redis {
        Redis::connect(self.port + node)
    }

    pub fn status(&self) -> Status {
        let output = self.run("status --json");
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub fn until_healthy(&self) -> Status {
        until("the cluster is healthy", || self.status().healthy);
        self.status()
    }
}

/// A server in a process group of its own, which is killed when this is dropped.
pub struct Server {
    child: Child,
    lines: mpsc::Receiver<String>,
    log: Arc<Mutex<String>>,
}

impl Server {
    pub fn spawn(command: &mut Command) -> Server {
        let mut child =
            command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).spawn().unwrap();
        let (stdout, stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(stdout)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let log = Arc::<Mutex<String>>::default();
        let kept = log.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                // Through the test harness, which shows it only if the test fails.
                eprintln!("{line}");
                *kept.lock().unwrap() += &(line + "\n");
            }
        });
        Server { child, lines, log }
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// The next of its stdout.
    pub fn line(&self) -> String {
        self.lines.recv_timeout(TIMEOUT).expect("a line")
    }

    /// All of its stdout from now on.
    pub fn take_lines(&mut self) -> mpsc::Receiver<String> {
        std::mem::replace(&mut self.lines, mpsc::channel().1)
    }

    pub fn ready(self) -> Server {
        let line = self.line();
        assert!(line.starts_with("ready"), "{line}");
        self
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal_group(&self, signal: Signal) {
        let _ = kill_process_group(Pid::from_child(&self.child), signal);
    }

    pub fn wait(&mut self) -> ExitStatus {
        until("the server exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signal_group(Signal::KILL);
        let _ = self.child.wait();
        // Bounded, since orphans stay in the group until whoever inherits them reaps them.
        let group = Pid::from_child(&self.child);
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(5);
        while rustix::process::test_kill_process_group(group).is_ok()
            && std::time::Instant::now() < deadline
        {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }
}
