//! Starts the brick again whenever it exits.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{BrickDriver, RunningBrick, StartError, State};

/// A brick that ran for this long is started again at once. One that did not waits, longer each
/// time, so that a brick that cannot run does not take the host's processor.
const STEADY: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LAST_PAUSE: Duration = Duration::from_secs(5);

pub struct Supervisor {
    pub state: Rc<State>,
    pub driver: Box<dyn BrickDriver>,
    pub stopping: CancellationToken,
}

impl Supervisor {
    pub async fn run(self, mut started: Result<Box<dyn RunningBrick>, StartError>) {
        let mut pause = Duration::ZERO;
        loop {
            let since = Instant::now();
            let trouble = match started {
                Ok(mut brick) => {
                    self.state.brick_trouble.take();
                    let Some(why) = self.stopping.run_until_cancelled(brick.exited()).await else {
                        brick.kill();
                        brick.exited().await;
                        return;
                    };
                    format!("its brick exited: {why}")
                }
                Err(why) => format!("its brick cannot start: {why}"),
            };
            if self.state.brick_trouble.replace(Some(trouble.clone())).as_ref() != Some(&trouble) {
                tracing::warn!(node = %self.state.plan.name, "{trouble}; starting it again");
            }
            pause = match since.elapsed() {
                ran if ran >= STEADY => Duration::ZERO,
                _ => (pause * 2).clamp(FIRST_PAUSE, LAST_PAUSE),
            };
            let again = async {
                sleep(pause).await;
                self.state.restarts.update(|restarts| restarts + 1);
                self.driver.start().await
            };
            let Some(again) = self.stopping.run_until_cancelled(again).await else { return };
            started = again;
        }
    }
}
