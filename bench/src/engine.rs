//! The engine alone, in this process: the time of a decision by size and by number of rules.

use std::{hint::black_box, io, process::ExitCode, time::Instant};

use anyhow::{Result, anyhow};
use ferrule_engine::{
    AgentState, Call, Completion, Ending, Method, Policy, Run, Situation, Standing, Tool,
    detect::own_files::Guard,
    document::Document,
    json::{Json, Strictness},
};

use crate::{
    call::{Calls, FIRST_ID},
    table::table,
};

const POLICY: &str = include_str!("../policy.yaml");
const DEFINITION: &str = r#"{"inputSchema":{"type":"object","properties":{"text":{"type":"string"}},"required":["text"]}}"#;
const ROUNDS: usize = 21;
const BYTES_A_ROUND: usize = 1 << 20;
const SIZES: [(&str, usize); 5] = [
    ("200 B", 200),
    ("64 KiB", 64 << 10),
    ("400 KiB", 400 << 10),
    ("4 MiB", 4 << 20),
    ("30 MiB", 30 << 20),
];

pub(crate) fn run() -> Result<ExitCode> {
    let out = &mut io::stdout().lock();
    let enforcing = compile(POLICY)?;
    let layers = [
        "rce",
        "velocity",
        "exfiltration",
        "credentials",
        "schema_drift",
        "behavioral_drift",
        "pinning",
        "prompt_injection",
    ];
    let switched_off = layers.map(|layer| format!("{layer}: {{enabled: false}}")).join(", ");
    let bare = compile(&format!(
        "{}airlock: {{{switched_off}}}",
        POLICY.split("airlock:").next().unwrap_or_default()
    ))?;

    let (mut rows, mut speeds, mut small) = (Vec::new(), Vec::new(), 0.0);
    for (name, size) in SIZES {
        let [full, without_airlock] = medians([&enforcing, &bare], size)?;
        let speed = |micros: f64| size as f64 / micros;
        let scanning = speed(full.decide - without_airlock.decide);
        if size == 200 {
            small = full.decide
        } else {
            speeds.push(scanning)
        }
        let [decide, settle] = [full.decide, full.settle].map(|micros| format!("{micros:.2}"));
        let [whole, scanning, results] =
            [speed(full.decide), scanning, speed(full.settle)].map(|speed| format!("{speed:.0}"));
        rows.push([name.into(), decide, whole, scanning, settle, results]);
    }
    table(
        out,
        "By size",
        ["Call", "Decision µs", "MB/s", "Airlock alone MB/s", "Result µs", "MB/s"],
        rows.into_iter(),
    )?;

    let kinds = [
        ("One for each tool", false, "=="),
        ("On the called tool, each for one value", true, "=="),
        ("On the called tool, each to be tried", true, "<"),
    ];
    let (mut rows, mut ratios) = (Vec::new(), Vec::new());
    for (what, on_same_tool, operator) in kinds {
        let policies =
            [with_rules(10, on_same_tool, operator)?, with_rules(1000, on_same_tool, operator)?];
        let [few, many] = medians(policies.each_ref(), 200)?.map(|times| times.decide);
        ratios.push(many / few);
        rows.push([
            what.into(),
            format!("{few:.2}"),
            format!("{many:.2}"),
            format!("{:.2}", many / few),
        ]);
    }
    table(
        out,
        "By number of rules, 200 B",
        ["Rules", "10 rules µs", "1,000 rules µs", "Ratio"],
        rows.into_iter(),
    )?;

    let (slowest, fastest) = speeds
        .iter()
        .fold((f64::MAX, 0.0_f64), |(low, high), speed| (low.min(*speed), high.max(*speed)));
    let targets = [
        ("a decision at 200 B, µs, under 5", small, small < 5.0),
        ("scanning at its slowest size, MB/s, above 500", slowest, slowest > 500.0),
        (
            "fastest ÷ slowest scanning from 64 KiB to 30 MiB, under 2",
            fastest / slowest,
            fastest < 2.0 * slowest,
        ),
    ];
    let by_rules = kinds.iter().zip(ratios).map(|((what, ..), ratio)| {
        (format!("1,000 rules ÷ 10, under 2: {what}"), ratio, ratio < 2.0)
    });
    let targets = targets
        .map(|(what, measured, met)| (what.to_owned(), measured, met))
        .into_iter()
        .chain(by_rules);
    let rows = targets.map(|(what, measured, met)| {
        [what, format!("{measured:.2}"), if met { "met" } else { "**missed**" }.into()]
    });
    table(out, "Targets", ["Target", "Measured", "Verdict"], rows)?;
    Ok(ExitCode::SUCCESS)
}

fn compile(source: &str) -> Result<Policy> {
    Policy::compile(&Document::decode(source.as_bytes()))
        .map_err(|problem| anyhow!(problem.message))
}

fn with_rules(count: usize, on_same_tool: bool, operator: &str) -> Result<Policy> {
    let rule = |n: usize| {
        let tool = if on_same_tool { "echo".into() } else { format!("tool_{n}_*") };
        format!(
            "  - {{id: r{n}, tools: ['{tool}'], effect: deny, when: 'args.text {operator} \"#{n}\"'}}\n"
        )
    };
    compile(
        &POLICY
            .replace("rules:\n", &format!("rules:\n{}", (1..count).map(rule).collect::<String>())),
    )
}

/// Microseconds for one call.
#[derive(Clone, Copy)]
struct Times {
    decide: f64,
    settle: f64,
}

/// The policies take turns, so that the machine's moods hit all alike.
fn medians<const N: usize>(policies: [&Policy; N], size: usize) -> Result<[Times; N]> {
    let calls = Calls::new("echo", size);
    let count = (BYTES_A_ROUND / size).clamp(1, 500) as u64;
    let requests: Vec<Vec<u8>> = (0..count)
        .map(|n| [calls.opening(FIRST_ID + n).as_bytes(), &calls.rest().concat()].concat())
        .collect();
    let arguments = requests.iter().map(|request| {
        let request = Json::parse(request, Strictness::STRICT)?;
        request
            .get("params")
            .and_then(|params| params.get("arguments"))
            .ok_or(anyhow!("a call has no arguments"))
    });
    let arguments: Vec<Json<'_>> = arguments.collect::<Result<_>>()?;
    let tool = Tool::read(Json::parse(DEFINITION.as_bytes(), Strictness::STRICT)?);
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        for (policy, samples) in policies.iter().zip(&mut samples) {
            samples.push(round(policy, &tool, &arguments)?);
        }
    }
    Ok(samples.map(|samples| {
        let median = |part: fn(&Times) -> f64| {
            let mut values: Vec<f64> = samples.iter().map(part).collect();
            *values.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
        };
        Times { decide: median(|times| times.decide), settle: median(|times| times.settle) }
    }))
}

fn round(policy: &Policy, tool: &Tool, calls: &[Json<'_>]) -> Result<Times> {
    let (run, agent_state, own_files) =
        (&mut Run::default(), &mut AgentState::default(), &Guard::new(&[], None, None));
    let (now, mut permits) = (1, Vec::with_capacity(calls.len()));
    let each = |since: Instant| since.elapsed().as_secs_f64() * 1e6 / calls.len() as f64;
    let started = Instant::now();
    for &arguments in calls {
        let call = Call {
            method: Method::CallTool,
            server: "bench",
            name: "echo",
            arguments,
            resumes: None,
            framing: Default::default(),
        };
        let definition = Some((tool, Standing::Pinned));
        let mut at = Situation {
            recalled: None,
            now,
            agent: "bench",
            run,
            agent_state,
            definition,
            approved: false,
            own_files,
        };
        permits.push(
            policy.decide(black_box(&call), &mut at).map_err(|refusal| anyhow!(refusal.message))?,
        );
    }
    let (decide, started) = (each(started), Instant::now());
    for (permit, &echo) in permits.into_iter().zip(calls) {
        black_box(policy.settle(
            permit,
            Ending::Answered(echo),
            &mut Completion { now, run, agent_state },
        ));
    }
    Ok(Times { decide, settle: each(started) })
}
