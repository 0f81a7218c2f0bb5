//! Serving one client on standard input and output.

use std::{sync::Arc, task::Poll, time::Duration};

use tokio::{sync::mpsc, time::timeout};

use super::{
    Received, Target,
    lines::{self, Lines},
    wire::{Outbound, TICK, Wire},
};
use crate::{
    gate::{Admission, Arrival, Delivery, Gate},
    log::note,
    mcp::Fault,
    platform,
};

/// How long calls may still finish after the client closes its end. With the time that ending
/// the server can take, nothing outlives the client by five seconds.
const GRACE_AFTER_INPUT: Duration = Duration::from_secs(3);
const GRACE_AFTER_SIGNAL: Duration = Duration::from_millis(300);
const STOP_LIMIT: Duration = Duration::from_millis(1600);

/// Returns the exit code: the server's own if it ended first, as it would be without a proxy.
pub(crate) async fn serve(
    gate: Arc<Gate>,
    target: Target,
    shutdown: impl Future<Output = ()>,
) -> Result<u8, String> {
    let (wire, outbound) = Wire::open(gate, &target);
    wire.start().await.map_err(|fault| fault.message)?;
    let mut writer = tokio::spawn(write_to_client(outbound));
    let mut reader = tokio::spawn(read_from_client(wire.clone()));
    let grace = tokio::select! {
        _ = &mut reader => GRACE_AFTER_INPUT,
        () = client_hung_up() => GRACE_AFTER_INPUT,
        () = shutdown => GRACE_AFTER_SIGNAL,
        exited = &mut writer => match exited {
            Ok(Some(code)) => {
                note!("the server exited with code {code}");
                return Ok(code);
            }
            _ => GRACE_AFTER_SIGNAL,
        },
    };
    wire.session().gate.stop_holding();
    let finish = async {
        let settled = async {
            while !(reader.is_finished() && wire.session().undecided().is_empty()) {
                tokio::time::sleep(TICK / 25).await;
            }
        };
        let started = tokio::time::Instant::now();
        let _ = timeout(grace, settled).await;
        reader.abort();
        let code = wire.stop(grace.saturating_sub(started.elapsed())).await;
        wire.inlet.pass(Outbound::Exited(0)).await;
        if !writer.is_finished() {
            let _ = writer.await;
        }
        code
    };
    // A server that had to be ended by a signal has not failed.
    Ok(timeout(grace + STOP_LIMIT, finish)
        .await
        .ok()
        .flatten()
        .filter(|code| *code < 128)
        .unwrap_or(0))
}

/// Notices the client's end even while a server that does not read holds up the input.
async fn client_hung_up() {
    loop {
        tokio::time::sleep(TICK).await;
        if platform::stdin_hung_up() {
            return;
        }
    }
}

async fn read_from_client(wire: Arc<Wire>) {
    let mut input = platform::stdin();
    let limit = wire.session().gate.limits.max_message_size;
    let mut lines = Lines::new(limit);
    while let Ok(Some(received)) = lines.read(&mut input).await {
        let frame = match received {
            Received::Frame(frame) => frame,
            Received::Oversize(skim) => {
                let refusal =
                    wire.session().refuse(&skim, &Fault::too_large("This message", limit));
                wire.inlet.pass(Outbound::Frame(Delivery::new(refusal))).await;
                continue;
            }
        };
        let deciding = wire.clone();
        let mut admission =
            Box::pin(
                async move { deciding.session().admit(frame, Arrival::Stdio, &*deciding).await },
            );
        // Frames keep their order, except that one which has to wait does not hold up the rest.
        match std::future::poll_fn(|context| Poll::Ready(admission.as_mut().poll(context))).await {
            Poll::Ready(admission) => act(&wire, admission).await,
            Poll::Pending => {
                let wire = wire.clone();
                tokio::spawn(async move { act(&wire, admission.await).await });
            }
        }
    }
}

async fn act(wire: &Wire, admission: Admission) {
    match admission {
        Admission::Forward(cleared) => wire.send(cleared).await,
        Admission::Answer(frame, _) => wire.inlet.pass(Outbound::Frame(Delivery::new(frame))).await,
        Admission::Nothing => {}
    }
}

/// Returns the server's exit code, or nothing if the client stopped reading.
async fn write_to_client(mut outbound: mpsc::Receiver<Outbound>) -> Option<u8> {
    let mut output = lines::Writer::new(platform::stdout());
    loop {
        match outbound.recv().await? {
            Outbound::Frame(delivery) => {
                output.write(delivery.frame, !outbound.is_empty()).await.ok()?
            }
            Outbound::Exited(code) => return output.flush().await.ok().map(|()| code),
        }
    }
}
