//! A simulated cluster and its clients.

mod machine;

use std::cell::{Cell, RefCell};
use std::ops::RangeBounds;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

pub use self::machine::{Machine, SimClock};
use super::failure::{AskError, Failure, TimedOut};
use super::holders::Holders;
use super::network::{Attachment, Cut, SimNetwork};
use crate::actors::Host;
use crate::actors::beacon::{ClusterView, Settings};
use crate::actors::node::{HostDriver, InProcess, NodeHandle, NodePlan, ORDER_TIMEOUT};
use crate::bridge::{ClusterCell, Port, call_once};
use crate::client::{self, Client};
use crate::config::Config;
use crate::protocol::planted::Bug;
use crate::protocol::recovery::{Event, Order, Recovery};
use crate::protocol::steward::log_key;
use crate::protocol::upkeep::Reshape;
use crate::protocol::{BrickId, Hold, Ledger, Reply, Request};
use crate::storage::memory::MemoryDisk;
use crate::storage::{Manifest, Storage};

const BRICK_PORT: u16 = 3;
const TIMEOUT: Duration = Duration::from_secs(60);

/// An application process with a Dlib.
#[derive(Clone)]
pub struct App {
    pub client: Client,
    pub view: ClusterView,
    pub process: Attachment,
    pub clock: Rc<SimClock>,
}

pub struct World {
    pub config: Config,
    pub network: Rc<SimNetwork>,
    pub machines: Vec<Machine>,
    /// The latest process on each application host.
    pub apps: RefCell<Vec<App>>,
    /// What nodes started from now on do about a silent host.
    pub host_driver: RefCell<Option<HostDriver>>,
    pub grow_driver: RefCell<Option<HostDriver>>,
    pub holders: Holders,
    /// Held by a fault that no other of its kind may join.
    pub upheaval: tokio::sync::Mutex<()>,
    /// How far a fault may have led any client astray about the cluster's clock.
    pub clock_error: Cell<Duration>,
    /// The workload begins no call before this.
    lull_ends: Cell<Instant>,
    random: RefCell<fastrand::Rng>,
    started: Instant,
}

impl World {
    /// Machines `node-0` and so on, with empty disks and not yet switched on: founders, then spares.
    pub fn new(seed: u64, bricks: usize, spares: usize, mut config: Config) -> Rc<World> {
        config.recovery.allow_faults.get_or_insert(true);
        let mut random = fastrand::Rng::with_seed(seed);
        let (network, started) = (SimNetwork::new(random.u64(..)), Instant::now());
        let machine = |index| {
            let name = format!("node-{index}");
            Machine {
                disk: RefCell::new(empty_disk(&name, random.u64(..))),
                name,
                clock: Rc::new(SimClock { started, skew_ms: Cell::new(0) }),
                restart_time: Rc::default(),
                first_start_time: Cell::default(),
                peers: RefCell::default(),
                zone: RefCell::default(),
                alias: None,
                installed: Cell::new(index < bricks),
                bridge_port: Cell::new(2),
                node_port: Port::default(),
                brick_port: Port::default(),
                running: RefCell::default(),
            }
        };
        let machines: Vec<Machine> = (0..bricks + spares).map(machine).collect();
        for machine in &machines {
            machine.peers.replace(machines[..bricks].iter().map(Machine::address).collect());
            network.ports.listen(machine.address().bridge(), machine.node_port.clone());
            network.ports.listen(machine.address().at(BRICK_PORT), machine.brick_port.clone());
        }
        Rc::new(World {
            config,
            network,
            machines,
            apps: RefCell::default(),
            host_driver: RefCell::default(),
            grow_driver: RefCell::default(),
            holders: Holders::default(),
            upheaval: Default::default(),
            clock_error: Cell::default(),
            lull_ends: Cell::new(started),
            random: random.into(),
            started,
        })
    }

    pub fn random(&self, range: impl RangeBounds<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }

    pub fn pick<'a, T>(&self, items: &'a [T]) -> &'a T {
        &items[self.random(..items.len() as u64) as usize]
    }

    pub fn pick_installed(&self) -> &Machine {
        let installed: Vec<_> =
            self.machines.iter().filter(|machine| machine.installed.get()).collect();
        self.pick::<&Machine>(&installed)
    }

    /// Randomness for a closure that cannot borrow the world.
    pub fn fork_random(&self) -> fastrand::Rng {
        self.random.borrow_mut().fork()
    }

    /// Keeps the workload quiet for about as long as a purge takes, or a late write.
    pub fn begin_lull(&self) {
        let length = Duration::from_millis(self.random(300..2500));
        self.lull_ends.update(|ends| ends.max(Instant::now() + length));
    }

    pub async fn until_lull_ends(&self) {
        while Instant::now() < self.lull_ends.get() {
            sleep_until(self.lull_ends.get()).await;
        }
    }

    /// Lets a random number of milliseconds pass.
    pub async fn pause(&self, range_ms: impl RangeBounds<u64>) {
        sleep(Duration::from_millis(self.random(range_ms))).await;
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn host(&self, process: &Attachment, clock: &Rc<SimClock>) -> Host {
        Host::simulated(Rc::new(process.clone()), clock.clone(), self.random(..))
    }

    /// Starts the machine's node, unless it is running.
    pub async fn power_on(&self, machine: &Machine) -> Result<(), Failure> {
        if machine.running.borrow().is_some() || !machine.installed.get() {
            return Ok(());
        }
        let process = self.network.attach(&machine.name);
        let (host, disk) = (self.host(&process, &machine.clock), machine.disk.borrow().clone());
        disk.watch(self.holders.watcher());
        disk.behave(|disk| disk.lies_about_syncs |= Bug::ReplyBeforeSync.is_planted());
        let plan = NodePlan {
            interpreter: crate::resp::interpreter,
            name: machine.alias.as_ref().unwrap_or(&machine.name).clone(),
            address: machine.address(),
            brick_port: BRICK_PORT,
            http_port: None,
            peers: machine.peers.borrow().clone(),
            quorum: self.config.cluster.quorum()?,
            beacon_period: self.config.cluster.beacon_period,
            cluster: disk.manifest().membership.map(|membership| membership.ledger.cluster),
            advertise: None,
            public_address: machine.address(),
            zone: machine.zone.borrow().clone(),
            weight: None,
            repair: self.config.repair.clone(),
            background_puts: self.config.brick.background_puts(),
            grower: None,
            limits: self.config.limits,
            recovery: self.config.recovery.clone(),
            host_driver: self.host_driver.borrow().clone(),
            grow_driver: self.grow_driver.borrow().clone(),
        };
        let (restart_time, first) =
            (machine.restart_time.clone(), Cell::new(Some(machine.first_start_time.get())));
        let open = move || {
            let (disk, wait) = (disk.clone(), first.take().unwrap_or(restart_time.get()));
            Box::pin(async move {
                if !wait.is_zero() {
                    sleep(wait).await;
                }
                Ok(Arc::new(disk.open()) as Arc<dyn Storage>)
            }) as _
        };
        let (config, port) = (self.config.clone(), machine.brick_port.clone());
        let driver = InProcess { host: host.clone(), config, port, open: Box::new(open) };
        let node = NodeHandle::start(host, plan, &machine.node_port, Box::new(driver)).await?;
        machine.running.replace(Some((node, process)));
        Ok(())
    }

    pub async fn install(&self, spare: &Machine) -> Result<(), Failure> {
        spare.installed.set(true);
        self.power_on(spare).await
    }

    /// Gives a machine that is switched off another address.
    #[cfg(test)]
    pub fn move_to_port(&self, machine: &Machine, bridge_port: u16) {
        self.network.ports.listen(machine.address().bridge(), Port::default());
        machine.bridge_port.set(bridge_port);
        self.network.ports.listen(machine.address().bridge(), machine.node_port.clone());
    }

    /// The cluster as the first node sees it.
    pub fn first_view(&self) -> Result<ClusterView, Failure> {
        let first = &self.machines[0];
        first.view().ok_or_else(|| Failure::NotRunning(first.name.clone()))
    }

    /// The machine whose node has the latest hold on the log.
    pub fn steward(&self) -> Option<&Machine> {
        let stored =
            |machine: &Machine| Hold::of(&machine.disk.borrow().peek(&log_key().hold()).ok()?);
        let hold = self.machines.iter().filter_map(stored).max_by_key(|hold| hold.ballot)?;
        self.machines.iter().find(|machine| Hold::node_id(&machine.name) == hold.node)
    }

    /// All that any disk knows.
    pub fn ledger(&self) -> Option<Ledger> {
        let ledgers = self
            .machines
            .iter()
            .filter_map(|machine| Some(machine.disk.borrow().manifest().membership?.ledger));
        ledgers.reduce(|mut all, one| {
            all.merge(&one);
            all
        })
    }

    pub async fn power_on_all(&self) -> Result<(), Failure> {
        for machine in &self.machines {
            self.power_on(machine).await?;
        }
        Ok(())
    }

    /// Starts an application on the host `app-INDEX`, in place of any that ran there.
    pub fn start_app(&self, index: usize, skew_ms: i64) -> App {
        let process = self.network.attach(&format!("app-{index}"));
        let clock = Rc::new(SimClock { started: self.started, skew_ms: Cell::new(skew_ms) });
        let seeds = self.machines[0].peers.borrow().clone();
        let settings = Settings {
            seeds,
            cluster: ClusterCell::default(),
            own: None,
            beacon_period: self.config.cluster.beacon_period,
        };
        let (client, view) =
            client::start(self.host(&process, &clock), settings, Default::default());
        let client = client
            .with_timeout(self.config.client.timeout)
            .with_write_mode(self.config.client.write_mode);
        let app = App { client, view, process, clock };
        let mut apps = self.apps.borrow_mut();
        match apps.get_mut(index) {
            Some(earlier) => std::mem::replace(earlier, app.clone()).process.dead.cancel(),
            None => apps.push(app.clone()),
        }
        app
    }

    /// Asks a node, as the command line on its own host would.
    async fn ask(&self, machine: &Machine, request: Request) -> Result<Reply, AskError> {
        match call_once(
            &self.network.attach(&machine.name),
            &machine.address().bridge(),
            request,
            ORDER_TIMEOUT,
        )
        .await?
        {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }

    pub async fn order(&self, machine: &Machine, order: Order) -> Result<(), AskError> {
        let order = Recovery::Order { brick: machine.name.clone(), order, relayed: false };
        self.ask(machine, Request::Recovery(Box::new(order))).await.map(drop)
    }

    pub async fn reshape(&self, machine: &Machine, wish: Reshape) -> Result<(), AskError> {
        self.ask(machine, Request::Reshape(wish)).await.map(drop)
    }

    /// The events that the running nodes have recorded, node by node.
    pub async fn events(&self) -> Vec<Event> {
        let mut events = Vec::new();
        for machine in &self.machines {
            if let Ok(Reply::Events(own)) = self
                .ask(machine, Request::Recovery(Box::new(Recovery::Events { all: false })))
                .await
            {
                events.extend(own);
            }
        }
        events
    }

    /// The names of all hosts: machines, then applications.
    pub fn hosts(&self) -> Vec<String> {
        let apps = (0..self.apps.borrow().len()).map(|index| format!("app-{index}"));
        self.machines.iter().map(|machine| machine.name.clone()).chain(apps).collect()
    }

    /// Cuts `side` off from all other hosts, both ways, until the result is dropped.
    pub fn partition(&self, side: &[impl AsRef<str>]) -> Vec<Cut> {
        let mut cuts = Vec::new();
        for outside in
            self.hosts().iter().filter(|host| side.iter().all(|inside| inside.as_ref() != *host))
        {
            for inside in side {
                cuts.extend([
                    self.network.cut(inside.as_ref(), outside),
                    self.network.cut(outside, inside.as_ref()),
                ]);
            }
        }
        cuts
    }

    /// Waits until every node and every application sees a healthy cluster.
    pub async fn until_healthy(&self) -> Result<(), Failure> {
        let healthy = async || {
            let apps = self.apps.borrow().clone();
            let installed = || self.machines.iter().filter(|machine| machine.installed.get());
            let mut healthy = installed()
                .all(|machine| machine.view().is_some_and(|view| view.is_healthy()))
                && self.is_settled(installed());
            for app in apps.iter().filter(|app| !app.process.dead.is_cancelled()) {
                healthy = healthy && app.client.status().await.is_ok_and(|status| status.healthy);
            }
            healthy
        };
        until("the cluster is healthy", healthy).await.map_err(|waited| {
            let view = self.machines.iter().find_map(Machine::view);
            Failure::Unhealthy {
                waited,
                bricks: view.map_or(Vec::new(), |view| view.status().bricks),
            }
        })?;
        self.holders.check()
    }

    /// Whether all of `machines` are in the ledger, have what it gives them, and nothing is left to move.
    fn is_settled<'a>(&self, mut machines: impl Iterator<Item = &'a Machine>) -> bool {
        self.ledger().is_some_and(|ledger| {
            let has_place = |machine: &Machine| {
                let Manifest { brick, membership, .. } = machine.disk.borrow().manifest();
                let held = membership.iter().flat_map(|own| own.holdings());
                ledger.members.contains_key(&brick)
                    && !ledger.is_newcomer(brick)
                    && ledger.is_filled(brick, held)
            };
            ledger.moves().next().is_none()
                && ledger.orphans().next().is_none()
                && ledger.wanted_replicas().is_none()
                && machines.all(has_place)
        })
    }
}

pub fn empty_disk(name: &str, id: u64) -> MemoryDisk {
    MemoryDisk::new(Manifest::empty(name, BrickId(id)))
}

/// Waits, in virtual time, for a condition.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<(), TimedOut> {
    let deadline = Instant::now() + TIMEOUT;
    while !holds().await {
        if Instant::now() > deadline {
            return Err(TimedOut { condition: what.into(), limit: TIMEOUT });
        }
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
