use serde_json::Value;

use crate::{
    AgentState, Call, Completion, Decision, Ending, Method, Millis, Permit, Policy, Reason, Run,
    Settlement, Situation, Standing, Tool,
    detect::own_files::Guard,
    document::{Document, Problem},
    json::{Json, Strictness, quote},
};

pub(crate) use crate::fuzzing::{JSON_WORDS, mutants, seeded};

/// A Sunday, 09:30 UTC.
pub(crate) const START: Millis = 1_797_759_000_000;

pub(crate) fn compile(yaml: &str) -> Result<Policy, Problem> {
    Policy::compile(&Document::decode(yaml.as_bytes()))
}

pub(crate) fn parse(text: &str) -> Json<'_> {
    Json::parse(text.as_bytes(), Strictness::STRICT).unwrap()
}

/// A policy and one run under it, on a clock that the test moves.
pub(crate) struct World {
    pub(crate) policy: Policy,
    pub(crate) run: Run,
    pub(crate) agent_state: AgentState,
    pub(crate) now: Millis,
    pub(crate) approved: bool,
    pub(crate) method: Method,
    pub(crate) resumes: Option<&'static str>,
    pub(crate) framing: crate::Framing<'static>,
    pub(crate) definition: Option<(Tool, Standing)>,
}

impl World {
    pub(crate) fn new(yaml: &str) -> Self {
        Self {
            policy: compile(yaml).unwrap(),
            run: Run::default(),
            agent_state: AgentState::default(),
            now: START,
            approved: false,
            method: Method::CallTool,
            resumes: None,
            framing: Default::default(),
            definition: None,
        }
    }

    pub(crate) fn begin(&mut self, tool: &str, arguments: Value) -> Result<Permit, Box<Decision>> {
        let arguments = arguments.to_string();
        let call = Call {
            method: self.method,
            server: "notes",
            name: tool,
            arguments: parse(&arguments),
            resumes: self.resumes.map(parse),
            framing: self.framing,
        };
        let own_files = &Guard::new(
            &["/state/ferrule".into(), "/etc/policy.yaml".into()],
            Some("/u"),
            Some("/project"),
        );
        let definition = self.definition.as_ref().map(|(tool, standing)| (tool, *standing));
        let (run, agent_state) = (&mut self.run, &mut self.agent_state);
        let mut at = Situation {
            recalled: None,
            now: self.now,
            agent: "tester",
            run,
            agent_state,
            definition,
            approved: self.approved,
            own_files,
        };
        self.policy.decide(&call, &mut at)
    }

    pub(crate) fn end(&mut self, permit: Permit, ending: Ending<'_>) -> Settlement {
        self.policy.settle(
            permit,
            ending,
            &mut Completion {
                now: self.now,
                run: &mut self.run,
                agent_state: &mut self.agent_state,
            },
        )
    }

    /// Decides a call and, if it is allowed, gives it this result.
    pub(crate) fn call_for(&mut self, tool: &str, arguments: Value, result: &str) -> Decision {
        let permit = match self.begin(tool, arguments) {
            Ok(permit) => permit,
            Err(refusal) => return *refusal,
        };
        let decision = permit.decision().clone();
        self.end(permit, Ending::Answered(parse(&quote(result))));
        decision
    }

    pub(crate) fn call(&mut self, tool: &str, arguments: Value) -> Decision {
        self.call_for(tool, arguments, "")
    }

    pub(crate) fn reason(&mut self, tool: &str) -> Reason {
        self.call(tool, serde_json::json!({})).reason_code
    }
}

/// Lines of a file of real traffic, which is not part of the project.
pub(crate) fn corpus(file: &str) -> Option<String> {
    let folder = std::env::var("FERRULE_CORPUS")
        .unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/corpus").into());
    let text = std::fs::read_to_string(format!("{folder}/{file}"));
    text.inspect_err(|_| println!("skipped: no {file}; set FERRULE_CORPUS to a folder that has it"))
        .ok()
}
