//! Listing the server's tools on behalf of a call that came before any list.

use std::{sync::Arc, time::Duration};

use ferrule_engine::json::{self, DEEPEST, Json};
use tokio::time::Instant;

use super::{Peers, Session, catalog::Definition};
use crate::mcp::{Fault, FaultKind, Field, Frame, MAX_PAGES, Message, Sender, method, write};

/// How long "the server does not list that tool" is believed.
const ABSENCE_HOLDS: Duration = Duration::from_secs(10);
const UNSUPPORTED_VERSION: &str = "-32022";

impl Session {
    /// If the policy `requires` the definition, a list that fails is an error.
    pub(super) async fn look_up(
        &self,
        tool: &str,
        requires: bool,
        call: &Message<'_>,
        peers: &impl Peers,
    ) -> Result<Option<Arc<Definition>>, Fault> {
        let catalog = &self.gate.catalog;
        let _turn = catalog.fetching.lock().await;
        let fresh = catalog.fetched.lock().is_some_and(|at| at.elapsed() < ABSENCE_HOLDS);
        if fresh || catalog.get(tool).is_some() {
            return Ok(catalog.get(tool));
        }
        let meta = call.field(Field::Meta).into_iter().flat_map(Json::members);
        let meta = write::object(meta.filter(|(key, _)| key.starts_with(crate::mcp::meta::PREFIX)));
        let mut cursor = String::new();
        for number in 0.. {
            if number == MAX_PAGES {
                return if requires { Err(Fault::endless_list()) } else { Ok(catalog.get(tool)) };
            }
            let page = self.fetch_page(&format!(r#"{{{cursor}"_meta":{meta}}}"#), peers).await;
            let page = page.map_err(|fault| match fault.kind {
                FaultKind::Unreachable => fault,
                _ => Fault::unreachable(format!("listing its tools failed ({})", fault.message)),
            })?;
            let page = Frame::read(&page, Sender::Server, DEEPEST)?;
            let page = page.messages().first();
            if let Some(error) = page.filter(|page| page.is_error) {
                match error.field(Field::Code).map(Json::text) {
                    // This server has no list to give.
                    Some(method::NOT_FOUND) => break,
                    // The call will get the same answer, which its client needs to fall back.
                    Some(UNSUPPORTED_VERSION) => return Ok(None),
                    _ if !requires => return Ok(None),
                    code => {
                        return Err(Fault::unreachable(format!(
                            "listing its tools failed with error {:.20}",
                            code.unwrap_or_default()
                        )));
                    }
                }
            }
            match page.and_then(|page| page.text(Field::NextCursor)) {
                Some(next) => cursor = format!(r#""cursor":{},"#, json::quote(&next)),
                None => break,
            }
        }
        *catalog.fetched.lock() = Some(Instant::now());
        Ok(catalog.get(tool))
    }

    async fn fetch_page(&self, params: &str, peers: &impl Peers) -> Result<bytes::Bytes, Fault> {
        let (request, answer) = self.ask(method::LIST_TOOLS, params)?;
        let _claim =
            super::admit::Claim { session: self, request: request.requests.first().cloned() };
        peers.to_server(request).await;
        answer.await.map_err(|_| Fault::lost("it went away"))?
    }
}
