//! One session of the gate, joined to a server.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::{
    Received,
    bridge::Bridge,
    child::{Child, Origin},
    merge::Merge,
    upstream::Upstream,
};
use crate::{
    gate::{Cleared, Delivery, Gate, Inbound, Peers, Request, Session},
    log::{self, note},
    mcp::Fault,
    platform::ServerCommand,
};

/// How often deadlines and idle sessions are looked at.
pub(crate) const TICK: Duration = Duration::from_millis(250);
/// Frames queued in either direction. Past this a slow reader slows its sender.
pub(crate) const QUEUE: usize = 4;

#[derive(Clone)]
pub(crate) enum Target {
    Command(Arc<ServerCommand>),
    /// Where a bridge listens.
    Socket(Arc<std::path::Path>),
    Url(Arc<Upstream>),
    Several(Arc<[Source]>),
}

/// One of several servers, with its own gate.
pub(crate) struct Source {
    pub(crate) gate: Arc<Gate>,
    /// Or why it cannot be started.
    pub(crate) target: Result<Target, String>,
}

pub(crate) enum Outbound {
    Frame(Delivery),
    /// The server process ended by itself, with this exit code.
    Exited(u8),
}

pub(crate) struct Wire {
    pub(crate) inlet: Inlet,
    link: Link,
}

enum Link {
    Child(Child),
    Bridge(Arc<Bridge>),
    Merge(Arc<Merge>),
}

impl Wire {
    /// The server is started or contacted when the first frame is sent.
    pub(crate) fn open(gate: Arc<Gate>, target: &Target) -> (Arc<Self>, mpsc::Receiver<Outbound>) {
        let (out, outbound) = mpsc::channel(QUEUE);
        let inlet = Inlet { session: Session::new(gate), out };
        let link = match target {
            Target::Command(command) => {
                Link::Child(Child::new(Origin::Command(command.clone()), inlet.clone()))
            }
            Target::Socket(path) => {
                Link::Child(Child::new(Origin::Socket(path.clone()), inlet.clone()))
            }
            Target::Url(upstream) => Link::Bridge(Bridge::new(upstream.clone(), inlet.clone())),
            Target::Several(sources) => Link::Merge(Merge::new(sources, inlet.clone())),
        };
        let wire = Arc::new(Self { inlet, link });
        tokio::spawn(attend(Arc::downgrade(&wire), wire.inlet.session.clone()));
        (wire, outbound)
    }

    pub(crate) fn session(&self) -> &Session {
        &self.inlet.session
    }

    /// Starts the server process now, if there is one.
    pub(crate) async fn start(&self) -> Result<(), Fault> {
        match &self.link {
            Link::Child(child) => child.input().await.map(drop),
            Link::Bridge(_) | Link::Merge(_) => Ok(()),
        }
    }

    pub(crate) async fn send(&self, cleared: Cleared) {
        match &self.link {
            Link::Child(child) => child.send(cleared).await,
            Link::Bridge(bridge) => bridge.send(cleared).await,
            Link::Merge(merge) => merge.send(cleared),
        }
    }

    /// Lets the server process go until the next frame needs it.
    pub(crate) fn rest(&self) {
        match &self.link {
            Link::Child(child) => child.rest(),
            Link::Merge(merge) => merge.rest(),
            Link::Bridge(_) => {}
        }
    }

    /// Ends the server process or the upstream session, once open requests have had `grace` to
    /// finish. A later frame would start it afresh and greet it as the client did.
    pub(crate) async fn stop(&self, grace: Duration) -> Option<u8> {
        self.inlet
            .fail(&self.session().undecided(), &Fault::unreachable("the session has ended"))
            .await;
        match &self.link {
            Link::Child(child) => child.stop(grace).await,
            Link::Bridge(bridge) => {
                bridge.stop(grace).await;
                None
            }
            Link::Merge(merge) => {
                merge.stop(grace).await;
                None
            }
        }
    }
}

impl Peers for Wire {
    async fn to_server(&self, request: Cleared) {
        self.send(request).await;
    }

    fn to_client(&self, request: Bytes) {
        let inlet = self.inlet.clone();
        tokio::spawn(async move { inlet.pass(Outbound::Frame(Delivery::new(request))).await });
    }
}

/// Does for a wire what no frame sets off: refusals to the server, news of the list, time-outs.
async fn attend(wire: Weak<Wire>, session: Arc<Session>) {
    let mut list_changes = session.gate.list_changes();
    loop {
        let _ = tokio::time::timeout(TICK, session.until_owing()).await;
        let Some(wire) = wire.upgrade() else { return };
        for refusal in session.take_owed() {
            let _ =
                tokio::time::timeout(session.gate.limits.call_timeout, wire.send(refusal)).await;
        }
        if list_changes.has_changed().unwrap_or(false) {
            list_changes.mark_unchanged();
            for notice in session.list_change_notices(None) {
                wire.inlet.pass(Outbound::Frame(notice)).await;
            }
        }
        let overdue = wire.session().overdue(false);
        wire.inlet.fail(&overdue, &Fault::timeout(wire.session().gate.limits.call_timeout)).await;
        for request in overdue {
            // A server that is silent may not be reading either.
            let cancel = wire.send(Session::cancellation(&request, "timed out"));
            if tokio::time::timeout(TICK, cancel).await.is_err() {
                break;
            }
        }
    }
}

/// Where a link puts what the server says, and what it failed to say.
#[derive(Clone)]
pub(crate) struct Inlet {
    pub(crate) session: Arc<Session>,
    out: mpsc::Sender<Outbound>,
}

impl Inlet {
    pub(crate) async fn receive(&self, received: Received) {
        if let Some(delivery) = through_gate(&self.session, received) {
            self.pass(Outbound::Frame(delivery)).await;
        }
    }

    pub(crate) async fn fail(&self, requests: &[Request], fault: &Fault) {
        for delivery in self.session.fail(requests, fault) {
            self.pass(Outbound::Frame(delivery)).await;
        }
    }

    pub(crate) async fn pass(&self, outbound: Outbound) {
        // Without a client there is nowhere for it to go.
        let _ = self.out.send(outbound).await;
    }
}

/// Whatever a server sends that is no message is a log line, and goes where those belong.
pub(crate) fn through_gate(session: &Session, received: Received) -> Option<Delivery> {
    let inbound = match &received {
        Received::Frame(frame) => session.deliver(frame.clone()),
        Received::Oversize(skim) => session.deliver_oversize(skim),
    };
    match (inbound, received) {
        (Inbound::Deliver(delivery), _) => return Some(delivery),
        (Inbound::Consumed, _) => {}
        (Inbound::Noise, Received::Frame(line)) => log::line("", &String::from_utf8_lossy(&line)),
        (Inbound::Noise, Received::Oversize(_)) => {
            note!(
                "{}",
                Fault::too_large("A message from the server", session.gate.limits.max_message_size)
                    .message
            );
        }
    }
    None
}
