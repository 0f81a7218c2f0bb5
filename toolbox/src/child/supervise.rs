//! Watches a running child to its end, and leaves nothing of its process group behind.

use std::{io, pin::pin, time::Duration};

use ferrule_api::os::Group;
use tokio::{
    process::Child,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::output::{Capture, Ending, Finished};

const GRACE: Duration = Duration::from_millis(500);

pub(super) async fn supervise(
    mut child: Child,
    capture: Capture,
    limit: Duration,
    cancel: &CancellationToken,
) -> io::Result<Finished> {
    let group = Group::led_by(&child);
    let (mut stdout, mut stderr) = (capture.clone(), capture);
    let pipes = (child.stdout.take(), child.stderr.take());
    let ending = {
        let mut reading = pin!(async { tokio::join!(stdout.fill(pipes.0), stderr.fill(pipes.1)) });
        let mut waiting = pin!(wait(child, group, limit, cancel));
        tokio::select! {
            _ = &mut reading => waiting.await,
            ending = &mut waiting => {
                // A process that left the group could hold the pipes open for ever.
                let _ = timeout(GRACE, reading).await;
                ending
            }
        }
    }?;
    Ok(Finished { ending, stdout, stderr })
}

/// Owns the group, so that it is killed however this ends.
async fn wait(
    mut child: Child,
    group: Group,
    limit: Duration,
    cancel: &CancellationToken,
) -> io::Result<Ending> {
    let ending = tokio::select! {
        status = child.wait() => return status.map(Ending::Exited),
        () = sleep(limit) => Ending::TimedOut(limit),
        () = cancel.cancelled() => Ending::Cancelled,
    };
    // Git uses the warning to remove its lock files and a half-made clone.
    group.ask_to_stop();
    let _ = timeout(GRACE, child.wait()).await;
    Ok(ending)
}
