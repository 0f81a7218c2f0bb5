//! Clients without a session share one server process, and each counts its ids from zero. So
//! their ids and progress tokens are swapped for unique ones on the way in, and back on the way
//! out. Ids are never used again, so a late answer cannot reach another client.

use std::sync::atomic::{AtomicI64, Ordering};

use bytes::Bytes;
use ferrule_engine::json::{self, DEEPEST, Json};

use crate::mcp::{Field, Frame, Id, Sender, meta};

static NEXT_ID: AtomicI64 = AtomicI64::new(1);

/// The stand-ins of one POST, each with the client's own spelling.
#[derive(Default)]
pub(super) struct StandIns(Vec<(Id, String)>);

impl StandIns {
    pub(super) fn swap_in(bytes: &Bytes, frame: &Frame<'_>) -> (Self, Bytes) {
        let mut stand_ins = Self::default();
        let mut edits = Vec::new();
        for request in frame.messages().iter().filter(|message| message.method.is_some()) {
            for own in request.written_id.into_iter().chain(request.meta(meta::PROGRESS_TOKEN)) {
                let stand_in = Id::Integer(NEXT_ID.fetch_add(1, Ordering::Relaxed));
                edits.push((own, stand_in.to_json()));
                stand_ins.0.push((stand_in, own.text().to_owned()));
            }
        }
        (stand_ins, json::splice(bytes, &edits).into())
    }

    pub(super) fn swap_out(&self, bytes: Bytes) -> Bytes {
        if self.0.is_empty() {
            return bytes;
        }
        let Ok(frame) = Frame::read(&bytes, Sender::Server, DEEPEST) else { return bytes };
        let places = frame.messages().iter().flat_map(|message| match message.method {
            None => [message.written_id, None, message.meta(meta::SUBSCRIPTION)],
            Some(_) => [
                message.field(Field::ProgressToken),
                message.field(Field::RequestId),
                message.meta(meta::SUBSCRIPTION),
            ],
        });
        let own = |place: Json<'_>| {
            let id = Id::read(place)?;
            self.0.iter().find(|(stand_in, _)| *stand_in == id).map(|(_, own)| own)
        };
        let edits: Vec<(Json<'_>, &String)> =
            places.flatten().filter_map(|place| Some((place, own(place)?))).collect();
        json::splice(&bytes, &edits).into()
    }
}
