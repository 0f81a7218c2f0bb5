//! Being the HTTP server for a server that is none. A legacy session has state, so each gets a
//! process of its own; requests without a session share one.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{
    respond::{self, Aside, Body, Responder},
    room::{Room, Seat},
    shared_ids::StandIns,
};
use crate::{
    gate::{Admission, Arrival, Cleared, Gate, Outcome, Peers, Request, Session},
    mcp::{Fault, FaultKind, Frame, Id, Message, Sender, Skim, method, mirror, write},
    transport::{Target, sse, upstream::EVENT_STREAM},
};

/// HTTP does not say when a client is gone. One that lost its stream comes back within a second.
const CLIENT_GONE: Duration = Duration::from_secs(2);
const STOP_GRACE: Duration = Duration::from_millis(500);

pub(super) struct Hub {
    gate: Arc<Gate>,
    target: Target,
    sessions: Mutex<HashMap<HeaderValue, Arc<Room>>>,
    shared: Mutex<Option<Arc<Room>>>,
}

impl Hub {
    pub(super) fn new(gate: Arc<Gate>, target: Target) -> Self {
        Self { gate, target, sessions: Mutex::default(), shared: Mutex::default() }
    }

    pub(super) fn has_session(&self, id: &HeaderValue) -> bool {
        self.session(id).is_some()
    }

    pub(super) async fn post(&self, headers: &HeaderMap, bytes: Bytes, mut responder: Responder) {
        if let Some(room) = headers.get(mirror::SESSION).and_then(|id| self.session(id)) {
            serve_post(&room, headers, bytes, &StandIns::default(), responder).await;
            return;
        }
        let frame = Frame::read(&bytes, Sender::Client, self.gate.limits.max_depth);
        let first = frame.as_ref().ok().and_then(|frame| frame.messages().first());
        let modern = first.is_some_and(|message| message.revision().is_some());
        if let Some(initialize) = first.filter(|message| message.is(method::INITIALIZE) && !modern)
        {
            let (id, room) = match self.open_session() {
                Ok(opened) => opened,
                Err(fault) => {
                    let answer = fault.response(initialize.id.as_ref().unwrap_or(&Id::Null));
                    return responder.finish(respond::json(fault.status(), answer)).await;
                }
            };
            responder.headers.insert(mirror::SESSION, id.clone());
            if !serve_post(&room, headers, bytes.clone(), &StandIns::default(), responder).await {
                self.close_session(&id);
            }
        } else if headers.contains_key(mirror::SESSION) && !modern {
            responder.finish(unknown_session()).await;
        } else if let Ok(frame) = &frame {
            // Without a session nothing shows whose request a cancellation or an answer means,
            // and one client's handshake would be every client's.
            let personal = |message: &Message<'_>| {
                message.method.is_none()
                    || message.is(method::CANCELLED)
                    || (message.is(method::INITIALIZE) && !modern)
            };
            if !frame.messages().iter().any(personal) {
                let (stand_ins, swapped) = StandIns::swap_in(&bytes, frame);
                serve_post(&self.shared_room(), headers, swapped, &stand_ins, responder).await;
            } else if frame.is_batch() {
                responder
                    .finish(respond::refusal(StatusCode::BAD_REQUEST, "this batch needs a session"))
                    .await;
            }
        } else if let Err(fault) = &frame {
            let answer = Session::new(self.gate.clone()).refuse(&Skim::of(&bytes), fault);
            responder.finish(respond::json(fault.status(), answer)).await;
        }
    }

    pub(super) async fn bodiless(
        &self,
        method: Method,
        headers: &HeaderMap,
        mut responder: Responder,
    ) {
        let Some(id) = headers.get(mirror::SESSION) else {
            let mut refusal = respond::refusal(
                StatusCode::METHOD_NOT_ALLOWED,
                "without a session there is only POST",
            );
            refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("POST"));
            return responder.finish(refusal).await;
        };
        let Some(room) = self.session(id) else { return responder.finish(unknown_session()).await };
        if method == Method::DELETE {
            self.close_session(id);
            return responder.finish(respond::empty(StatusCode::OK)).await;
        }
        let mut seat = room.seat();
        responder.begin_stream();
        for kept in seat.stand() {
            responder.event(sse::message(kept.frame)).await;
        }
        loop {
            let delivery = tokio::select! {
                delivery = seat.next() => delivery,
                () = responder.gone() => None,
            };
            let Some(delivery) = delivery else { return };
            responder.event(sse::message(delivery.frame)).await;
        }
    }

    /// Ends the processes that no client needs any more.
    pub(super) fn tidy(&self) {
        let limit = self.gate.limits.session_idle;
        self.sessions.lock().retain(|_, room| {
            let idle = room.idle();
            let gone = idle.as_ref().is_some_and(|idle| {
                idle.time > limit || (idle.had_standing_stream && idle.time > CLIENT_GONE)
            });
            if gone || room.server_exited() {
                close(room);
                return false;
            }
            // A process that has only been greeted can be started again with nothing lost.
            if idle.is_some_and(|idle| idle.time > CLIENT_GONE)
                && !room.wire.session().has_history()
            {
                room.wire.rest();
            }
            true
        });
        self.shared
            .lock()
            .take_if(|room| room.idle().is_some_and(|idle| idle.time > limit))
            .inspect(close);
    }

    pub(super) async fn stop(&self, grace: Duration) {
        let rooms: Vec<Arc<Room>> = self
            .sessions
            .lock()
            .drain()
            .map(|(_, room)| room)
            .chain(self.shared.lock().take())
            .collect();
        let stopping: JoinSet<_> =
            rooms.into_iter().map(|room| async move { room.wire.stop(grace).await }).collect();
        let _ = tokio::time::timeout(grace * 2, stopping.join_all()).await;
    }

    fn session(&self, id: &HeaderValue) -> Option<Arc<Room>> {
        self.sessions.lock().get(id).filter(|room| !room.server_exited()).cloned()
    }

    fn shared_room(&self) -> Arc<Room> {
        self.shared
            .lock()
            .get_or_insert_with(|| Room::open(self.gate.clone(), &self.target, true))
            .clone()
    }

    fn open_session(&self) -> Result<(HeaderValue, Arc<Room>), Fault> {
        let mut sessions = self.sessions.lock();
        let limit = self.gate.limits.max_sessions;
        if sessions.len() >= limit {
            let idle = sessions.iter().filter_map(|(id, room)| Some((room.idle()?.time, id))).max();
            let id = idle.filter(|(time, _)| *time > CLIENT_GONE).map(|(_, id)| id.clone()).ok_or_else(|| {
                Fault::new(FaultKind::Busy, format!("Ferrule's limit of {limit} sessions is reached. Try again later, or raise --max-sessions."))
            })?;
            sessions.remove(&id).inspect(close);
        }
        let id = ferrule_api::id::new("ses").map_err(Fault::unreachable)?;
        let id = HeaderValue::try_from(id).map_err(Fault::unreachable)?;
        let room = Room::open(self.gate.clone(), &self.target, false);
        sessions.insert(id.clone(), room.clone());
        Ok((id, room))
    }

    fn close_session(&self, id: &HeaderValue) {
        self.sessions.lock().remove(id).inspect(close);
    }
}

fn close(room: &Arc<Room>) {
    let room = room.clone();
    tokio::spawn(async move {
        room.wire.stop(STOP_GRACE).await;
        tokio::task::yield_now().await;
        room.empty_seats();
    });
}

fn unknown_session() -> Response<Body> {
    respond::refusal(StatusCode::NOT_FOUND, "its session has ended or never was; initialize again")
}

struct RoomPeers<'a> {
    room: &'a Room,
    aside: Aside,
}

impl Peers for RoomPeers<'_> {
    async fn to_server(&self, request: Cleared) {
        self.room.wire.send(request).await;
    }

    fn to_client(&self, request: Bytes) {
        self.aside.put(request);
    }
}

/// Returns whether the client was given a result.
async fn serve_post(
    room: &Arc<Room>,
    headers: &HeaderMap,
    frame: Bytes,
    stand_ins: &StandIns,
    mut responder: Responder,
) -> bool {
    let (mut seat, session) = (room.seat(), room.wire.session());
    let peers = RoomPeers { room, aside: Aside::default() };
    let admission = session.admit(frame, Arrival::Http { headers, last_hop: true }, &peers);
    let admission = responder.attend(admission, &peers.aside).await;
    let cleared = match admission {
        Admission::Forward(cleared) => cleared,
        Admission::Answer(answer, status) => {
            responder.finish(respond::json(status, stand_ins.swap_out(answer))).await;
            return false;
        }
        Admission::Nothing => return false,
    };
    room.release(&cleared.cancels);
    let requests = cleared.requests.clone();
    if requests.is_empty() {
        room.wire.send(cleared).await;
        return false;
    }
    let accept = headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok());
    let takes_stream = accept.is_some_and(|accept| accept.contains(EVENT_STREAM));
    seat.wait_for(
        requests.clone(),
        takes_stream && !requests.iter().all(|request| request.open_ended),
    );
    let wire = room.wire.clone();
    let sending = tokio::spawn(async move { wire.send(cleared).await });
    let got_result =
        pass_answers(&mut seat, &requests, takes_stream, session, stand_ins, responder).await;
    // A legacy client may go away without cancelling, and its call then runs on.
    if room.shared {
        let _ = sending.await;
        for request in session.abandon(&requests, Outcome::Cancelled) {
            if !request.open_ended {
                room.expect_strays();
            }
            room.wire.send(Session::cancellation(&request, "the client went away")).await;
        }
    }
    got_result
}

/// A lone answer goes back as JSON. Anything before it, or a long wait, makes it a stream.
async fn pass_answers(
    seat: &mut Seat,
    requests: &[Request],
    takes_stream: bool,
    session: &Session,
    stand_ins: &StandIns,
    mut responder: Responder,
) -> bool {
    let (mut unanswered, mut collected) = (requests.len(), Vec::new());
    loop {
        let unanswered_so_far = takes_stream && !responder.is_streaming();
        let delivery = tokio::select! {
            biased;
            delivery = seat.next() => delivery,
            () = responder.gone() => return false,
            () = tokio::time::sleep(session.gate.limits.keep_alive), if unanswered_so_far => {
                responder.begin_stream();
                continue;
            }
        };
        let Some(delivery) = delivery else {
            // Cancelled: the response ends with no answer in it.
            if takes_stream {
                responder.begin_stream();
            }
            return false;
        };
        unanswered = unanswered.saturating_sub(delivery.answers.len());
        let frame = stand_ins.swap_out(delivery.frame);
        if unanswered == 0 {
            let modern = requests.iter().any(|request| request.modern);
            let status =
                delivery.error_code.filter(|_| modern).map_or(StatusCode::OK, modern_status);
            let frame = if collected.is_empty() {
                frame
            } else {
                write::joined(&[collected, vec![frame]].concat())
            };
            responder.finish(respond::json(status, frame)).await;
            return delivery.error_code.is_none();
        }
        if takes_stream {
            responder.event(sse::message(frame)).await;
        } else if !delivery.answers.is_empty() {
            collected.push(frame);
        }
    }
}

/// From 2026-07-28 on, these errors have a status of their own, which clients fall back on.
fn modern_status(error_code: i64) -> StatusCode {
    match error_code {
        -32601 => StatusCode::NOT_FOUND,
        -32700 | -32600 | -32602 | -32022..=-32020 => StatusCode::BAD_REQUEST,
        _ => StatusCode::OK,
    }
}
