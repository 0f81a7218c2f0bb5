//! Decides recorded or imagined calls, with the state that a proxy would keep and no server.

use std::{borrow::Cow, collections::HashMap};

use jiff::Timestamp;

use crate::{
    AgentState, Call, Completion, Decision, Ending, Method, Millis, Policy, Release, Run,
    Situation,
    detect::own_files::Guard,
    json::{Json, Kind},
    redact,
};

const MAX_RUNS: usize = 100_000;

pub struct Simulation<'a> {
    policy: &'a Policy,
    agent: &'a str,
    own_files: Guard,
    /// It stands still until a call says what time it is.
    now: Millis,
    runs: HashMap<String, Run>,
    agent_state: AgentState,
}

pub struct Step {
    pub run: String,
    pub tool: String,
    /// With the findings in the call's result too.
    pub decision: Decision,
}

impl<'a> Simulation<'a> {
    pub fn new(policy: &'a Policy, agent: &'a str, own_files: Guard, now: Millis) -> Self {
        Self {
            policy,
            agent,
            own_files,
            now,
            runs: HashMap::new(),
            agent_state: AgentState::default(),
        }
    }

    /// Takes `{"run", "tool", "arguments", "result", "server", "time"}`. Nobody approves anything.
    pub fn step(&mut self, line: Json<'_>) -> Result<Step, String> {
        let mut fields = [None; 6];
        for (key, value) in line.members().filter(|(_, value)| value.kind() != Kind::Null) {
            let place = ["run", "tool", "arguments", "result", "server", "time"]
                .iter()
                .position(|name| *name == key);
            place.and_then(|place| fields.get_mut(place)).map(|field| field.replace(value));
        }
        let [run, tool, arguments, result, server, time] = fields;
        let tool = tool.and_then(Json::as_str).ok_or("it needs `tool`, a string")?;
        let arguments = Some(arguments.unwrap_or(Json::EMPTY_OBJECT))
            .filter(|arguments| arguments.kind() == Kind::Object);
        let arguments = arguments.ok_or("`arguments` must be an object")?;
        if let Some(time) = time {
            let time = time.as_str().and_then(|time| {
                Millis::try_from(time.parse::<Timestamp>().ok()?.as_millisecond()).ok()
            });
            self.now = time.ok_or("write `time` like 2026-12-20T09:00:00Z")?;
        }
        let (run, server) = (label(run), label(server));
        if !self.runs.contains_key(&*run) && self.runs.len() >= MAX_RUNS {
            return Err(format!("there are more than {MAX_RUNS} runs; split the input"));
        }
        let call = Call {
            method: Method::CallTool,
            server: &server,
            name: &tool,
            arguments,
            resumes: None,
        };
        let decision = self.decide(&run, &call, result.unwrap_or(Json::NULL));
        Ok(Step { run: run.into_owned(), tool: redact::text(&tool).into_owned(), decision })
    }

    fn decide(&mut self, run: &str, call: &Call<'_>, result: Json<'_>) -> Decision {
        let (run, agent_state) = (self.runs.entry(run.into()).or_default(), &mut self.agent_state);
        let (now, agent, own_files) = (self.now, self.agent, &self.own_files);
        let mut at = Situation {
            now,
            agent,
            run,
            agent_state,
            definition: None,
            approved: false,
            own_files,
        };
        let permit = match self.policy.decide(call, &mut at) {
            Ok(permit) => permit,
            Err(refusal) => return *refusal,
        };
        let mut decision = permit.decision().clone();
        let mut settled = self.policy.settle(
            permit,
            Ending::Answered(result),
            &mut Completion { now, run, agent_state },
        );
        decision.findings.append(&mut settled.findings);
        if let Release::Withheld(withheld) = settled.release {
            decision.message = withheld.message;
        }
        decision
    }
}

fn label(value: Option<Json<'_>>) -> Cow<'_, str> {
    value.map(|value| value.as_str().unwrap_or(value.text().into())).unwrap_or_default()
}
