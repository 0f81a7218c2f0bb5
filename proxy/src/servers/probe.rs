//! Starting a server only to see that it works, and what it offers. No tool is called.

use std::{sync::Arc, time::Duration};

use ferrule_engine::json::{Json, Strictness};

use super::Server;
use crate::{
    Home,
    authority::{Authority, Identity, policy_file::PolicyFile},
    gate::Gate,
    journal::{self, Journal},
    limits::Limits,
    mcp::Fault,
    transport::line::Line,
};

const STOP_GRACE: Duration = Duration::from_millis(300);

pub struct Probed {
    pub revision: String,
    pub tools: Vec<String>,
}

impl Server {
    pub fn probe(&self, home: &Home, wait: Duration) -> Result<Probed, String> {
        let target = self.target.as_ref()?;
        let identity =
            Identity { run: Arc::default(), agent: "doctor".into(), server: self.name.clone() };
        let journal =
            Journal::open(home, journal::Options { max_bytes: u64::MAX, ..Default::default() })
                .map_err(|error| error.to_string())?;
        let nobody = Arc::new(Authority::local(home, PolicyFile::closed()?, &identity));
        let gate =
            Arc::new(Gate::new(identity, nobody, Arc::new(journal), Limits::usual()?, false));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        let probed = runtime.block_on(async {
            let line = Line::open(gate, target);
            let probed = tokio::time::timeout(wait, list(&line)).await;
            line.stop(STOP_GRACE).await;
            probed
        });
        let probed = probed.map_err(|_| format!("it did not answer within {wait:?}; it may be downloading, waiting for input, or no MCP server on this transport"))?;
        probed.map_err(|fault| ferrule_engine::redact::text(fault.cause()).into_owned())
    }
}

async fn list(line: &Line) -> Result<Probed, Fault> {
    let (revision, tools) = (line.greeted().await?.revision.clone(), line.tools().await?);
    let names = Json::parse(&tools, Strictness::LENIENT)?
        .items()
        .filter_map(|tool| tool.get("name")?.as_str())
        .map(String::from);
    Ok(Probed { revision, tools: names.collect() })
}
