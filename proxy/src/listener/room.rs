//! One wire, and the HTTP responses that wait on it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::mpsc, time::Instant};

use crate::{
    gate::{Delivery, Gate, Request, Topic},
    log::note,
    transport::{
        Target,
        wire::{Outbound, QUEUE, Wire},
    },
};

/// Messages kept for a client that has no stream open; older ones are dropped.
const MAX_BACKLOG: usize = 64;
/// How long one client that does not read may hold up the others on a shared process.
const SHARED_STALL: Duration = Duration::from_secs(5);

pub(super) struct Room {
    pub(super) wire: Arc<Wire>,
    /// Whether it serves all clients without a session, or one session.
    pub(super) shared: bool,
    state: Mutex<State>,
}

struct State {
    /// Oldest first.
    seats: BTreeMap<u64, Place>,
    next_seat: u64,
    backlog: VecDeque<Delivery>,
    last_used: Instant,
    had_standing_stream: bool,
    server_exited: bool,
    /// Until then, a request that its client has left may still be at work.
    strays_until: Option<Instant>,
}

struct Place {
    waits_for: Waits,
    sender: mpsc::Sender<Delivery>,
}

enum Waits {
    /// Its frame is still in the gate.
    Nothing,
    Answers {
        requests: Vec<Request>,
        takes_asides: bool,
    },
    /// A GET stream.
    Anything,
}

/// How long a room has had no open request or stream.
pub(super) struct Idle {
    pub(super) time: Duration,
    pub(super) had_standing_stream: bool,
}

/// One open response's place in the room, given up on drop.
pub(super) struct Seat {
    room: Arc<Room>,
    number: u64,
    deliveries: mpsc::Receiver<Delivery>,
}

impl Room {
    pub(super) fn open(gate: Arc<Gate>, target: &Target, shared: bool) -> Arc<Self> {
        let (wire, outbound) = Wire::open(gate, target);
        let state = State {
            seats: BTreeMap::new(),
            next_seat: 0,
            backlog: VecDeque::new(),
            last_used: Instant::now(),
            had_standing_stream: false,
            server_exited: false,
            strays_until: None,
        };
        let room = Arc::new(Self { wire, shared, state: Mutex::new(state) });
        tokio::spawn(route(Arc::downgrade(&room), outbound));
        room
    }

    pub(super) fn seat(self: &Arc<Self>) -> Seat {
        let mut state = self.state.lock();
        state.next_seat += 1;
        let (number, (sender, deliveries)) = (state.next_seat, mpsc::channel(QUEUE));
        state.seats.insert(number, Place { waits_for: Waits::Nothing, sender });
        Seat { room: self.clone(), number, deliveries }
    }

    /// Ends the responses that wait only for these requests, which will get no answer.
    pub(super) fn release(&self, cancelled: &[Request]) {
        let is_cancelled = |request: &Request| {
            cancelled.iter().any(|cancelled| cancelled.serial == request.serial)
        };
        self.state.lock().seats.retain(|_, place| match &place.waits_for {
            Waits::Answers { requests, .. } => !requests.iter().all(is_cancelled),
            Waits::Nothing | Waits::Anything => true,
        });
    }

    pub(super) fn expect_strays(&self) {
        self.state.lock().strays_until =
            Some(Instant::now() + self.wire.session().gate.limits.call_timeout);
    }

    pub(super) fn empty_seats(&self) {
        self.state.lock().seats.clear();
    }

    pub(super) fn server_exited(&self) -> bool {
        self.state.lock().server_exited
    }

    pub(super) fn idle(&self) -> Option<Idle> {
        let state = self.state.lock();
        state.seats.is_empty().then(|| Idle {
            time: state.last_used.elapsed(),
            had_standing_stream: state.had_standing_stream,
        })
    }

    fn addressee(&self, state: &State, delivery: &Delivery) -> Option<u64> {
        let find = |wanted: &dyn Fn(&Request) -> bool| {
            let waits = |place: &Place| matches!(&place.waits_for, Waits::Answers { requests, .. } if requests.iter().any(wanted));
            state.seats.iter().find(|(_, place)| waits(place)).map(|(number, _)| *number)
        };
        let seats = |wanted: fn(&Waits) -> bool| {
            state
                .seats
                .iter()
                .rev()
                .filter(move |(_, place)| wanted(&place.waits_for))
                .map(|(number, _)| *number)
        };
        let standing = || seats(|waits| matches!(waits, Waits::Anything)).next();
        let mut open_posts =
            seats(|waits| matches!(waits, Waits::Answers { takes_asides: true, .. }));
        match &delivery.topic {
            _ if !delivery.answers.is_empty() => {
                find(&|request| delivery.answers.contains(&request.id))
            }
            Topic::Progress(token) => {
                find(&|request| request.progress_token.as_ref() == Some(token)).or_else(standing)
            }
            Topic::Subscription(id) => find(&|request| request.id == *id).or_else(standing),
            Topic::Change if self.shared => None,
            Topic::Change => standing().or_else(|| open_posts.next()),
            // Nothing says whose it is, so it is passed on only when it can be no one else's.
            Topic::Unknown if self.shared => open_posts.next().filter(|_| {
                open_posts.next().is_none()
                    && state.strays_until.is_none_or(|until| until < Instant::now())
            }),
            Topic::Unknown => open_posts.next().or_else(standing),
        }
    }

    async fn hand_over(&self, delivery: Delivery) {
        let (number, sender) = {
            let mut state = self.state.lock();
            let addressee = self.addressee(&state, &delivery);
            match addressee
                .and_then(|number| Some((number, state.seats.get(&number)?.sender.clone())))
            {
                Some(addressee) => addressee,
                None if self.shared || !delivery.answers.is_empty() => return,
                None => {
                    if state.backlog.len() == MAX_BACKLOG {
                        state.backlog.pop_front();
                    }
                    return state.backlog.push_back(delivery);
                }
            }
        };
        let patience =
            if self.shared { SHARED_STALL } else { self.wire.session().gate.limits.call_timeout };
        if let Err(mpsc::error::SendTimeoutError::Timeout(_)) =
            sender.send_timeout(delivery, patience).await
        {
            note!("closed the stream of a client that read nothing for {patience:?}");
            self.state.lock().seats.remove(&number);
        }
    }
}

async fn route(room: Weak<Room>, mut outbound: mpsc::Receiver<Outbound>) {
    while let Some((next, room)) = outbound.recv().await.zip(room.upgrade()) {
        match next {
            Outbound::Frame(delivery) => room.hand_over(delivery).await,
            Outbound::Exited(code) => {
                note!("a server process exited with code {code}");
                room.state.lock().server_exited = true;
            }
        }
    }
}

impl Seat {
    pub(super) fn wait_for(&self, requests: Vec<Request>, takes_asides: bool) {
        self.set(Waits::Answers { requests, takes_asides });
    }

    /// Makes this the session's standing stream, and returns what was kept for it.
    pub(super) fn stand(&self) -> VecDeque<Delivery> {
        self.set(Waits::Anything);
        let mut state = self.room.state.lock();
        state.had_standing_stream = true;
        std::mem::take(&mut state.backlog)
    }

    /// `None` once the room has given this seat up.
    pub(super) async fn next(&mut self) -> Option<Delivery> {
        self.deliveries.recv().await
    }

    fn set(&self, waits_for: Waits) {
        if let Some(place) = self.room.state.lock().seats.get_mut(&self.number) {
            place.waits_for = waits_for;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.room.state.lock();
        state.seats.remove(&self.number);
        state.last_used = Instant::now();
    }
}
