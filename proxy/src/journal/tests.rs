use std::{env, fs, os::unix::fs::PermissionsExt, process, sync::LazyLock, thread, time::Duration};

use ferrule_engine::chain::Fault;
use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{layout::Stream, *};
use crate::testing::{JSON_WORDS, mutants, seeded};

const SMALL: Options = Options { fsync: Fsync::Grouped, max_bytes: SMALLEST_LIMIT };

fn new_home() -> (TempDir, Home) {
    let folder = TempDir::new().unwrap();
    let home = Home::at(folder.path().join("home"));
    (folder, home)
}

fn call(journal: &Journal, number: usize) -> Result<u64, Error> {
    journal.append("call", &json!({"tool": format!("tool-{number}")}))
}

fn written(home: &Home, options: Options, calls: usize) -> Stream {
    let journal = Journal::open(home, options).unwrap();
    (1..=calls).for_each(|number| assert!(call(&journal, number).is_ok()));
    Stream::at(&home.path().join(FOLDER), journal.stream_id())
}

fn verdicts(home: &Home) -> Vec<Verdict> {
    Snapshot::take(home).unwrap().verify().map(Result::unwrap).collect()
}

fn problem(verdicts: &[Verdict]) -> Option<(Fault, u64, u64)> {
    verdicts
        .iter()
        .find_map(|verdict| verdict.problem.as_ref())
        .map(|it| (it.fault, it.seq, it.line))
}

fn files_in(folder: &Path) -> Vec<fs::Metadata> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let below = |path: &Path| if path.is_dir() { files_in(path) } else { Vec::new() };
    paths.flat_map(|path| below(&path).into_iter().chain([path.metadata().unwrap()])).collect()
}

fn entries(home: &Home) -> Vec<(Value, Option<Value>)> {
    let parse = |text: String| serde_json::from_str(&text).unwrap();
    let entry = |entry| match entry {
        Ok(Entry::Record { text, outcome }) => (parse(text), outcome.map(parse)),
        _ => panic!("unreadable entry"),
    };
    History::read(home).unwrap().map(entry).collect()
}

/// Runs the calling test again in a process of its own, with its home in the environment.
fn in_child(test: &str, home: &Home) -> process::ExitStatus {
    let mut child = process::Command::new("sh");
    child.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh"]).arg(env::current_exe().unwrap());
    child
        .args(["--exact", &format!("journal::tests::{test}")])
        .env("JOURNAL_TEST_HOME", home.path());
    child.output().unwrap().status
}

fn home_from_parent() -> Option<Home> {
    env::var_os("JOURNAL_TEST_HOME").map(Home::at)
}

#[test]
fn a_journal_is_private_and_leaves_nothing_until_it_records() {
    let (_folder, home) = new_home();
    written(&home, SMALL, 0);
    assert!(files_in(&home.path().join(FOLDER)).is_empty());

    written(&home, Options { fsync: Fsync::Always, ..SMALL }, 3);
    assert!(files_in(home.path()).iter().all(|file| file.permissions().mode() & 0o077 == 0));
    let [verdict] = &verdicts(&home)[..] else { panic!() };
    assert!(matches!(verdict, Verdict { state: State::Closed, records: 4, problem: None, .. }));
}

#[test]
fn opening_fails_where_nothing_could_be_written() {
    let (_folder, home) = new_home();
    fs::write(home.path(), "").unwrap();
    assert!(matches!(Journal::open(&home, SMALL), Err(Error::Write { .. })));
}

#[test]
fn verify_names_the_first_bad_record_in_place_and_in_an_export() {
    type Edit = fn(&mut Vec<String>);
    let edits: [(Edit, _); 6] = [
        (|lines| lines[2] = lines[2].replace("tool-3", "tool-9"), (Fault::Altered, 3, 3)),
        (|lines| lines[2] = "\n".into(), (Fault::Altered, 3, 3)),
        (|lines| drop(lines.remove(2)), (Fault::Missing, 3, 3)),
        (|lines| drop(lines.remove(0)), (Fault::Missing, 1, 1)),
        (|lines| lines.swap(1, 4), (Fault::Reordered, 2, 2)),
        (|lines| lines[5].truncate(30), (Fault::Truncated, 6, 6)),
    ];
    for (edit, expected) in edits {
        let (_folder, home) = new_home();
        let path = written(&home, SMALL, 5).segment(1).path;
        let text = fs::read_to_string(&path).unwrap();
        let mut lines = text.split_inclusive('\n').map(String::from).collect();
        edit(&mut lines);
        fs::write(&path, lines.concat()).unwrap();
        assert_eq!(problem(&verdicts(&home)), Some(expected));
        assert_eq!(problem(&verify_file(&path).unwrap()), Some(expected));
    }
}

#[test]
fn removing_any_file_but_the_lock_is_noticed() {
    let (_folder, home) = new_home();
    let stream = written(&home, SMALL, 1000);
    let segments = stream.segments().unwrap();
    for (path, fault) in [
        (&segments[0].path, Fault::Missing),
        (&segments[3].path, Fault::Missing),
        (&segments[segments.len() - 1].path, Fault::Truncated),
        (&stream.folder.join(layout::HEAD), Fault::Missing),
        (&stream.folder.join(layout::PRUNED), Fault::Missing),
    ] {
        let bytes = fs::read(path).unwrap();
        fs::remove_file(path).unwrap();
        assert_eq!(problem(&verdicts(&home)).unwrap().0, fault, "{path:?}");
        fs::write(path, bytes).unwrap();
    }
    assert_eq!(problem(&verdicts(&home)), None);
}

#[test]
fn pruning_keeps_the_newest_within_the_limit_and_still_verifies() {
    let (folder, home) = new_home();
    let live = Journal::open(&home, Options::default()).unwrap();
    call(&live, 0).unwrap();
    // Stops its own rounds of pruning, during which the others would put theirs off.
    live.upkeep.finish();
    let old = written(&home, SMALL, 100);
    written(&home, SMALL, 1000);
    let files = files_in(home.path());
    let total: u64 = files.iter().filter(|file| file.is_file()).map(fs::Metadata::len).sum();
    assert!((SMALL.max_bytes / 2..=SMALL.max_bytes).contains(&total), "{total}");
    assert!(!old.folder.exists());
    assert_eq!(entries(&home).last().unwrap().0["tool"], "tool-1000");

    let export = folder.path().join("export");
    Snapshot::take(&home).unwrap().export(&mut fs::File::create(&export).unwrap()).unwrap();
    for verdicts in [verdicts(&home), verify_file(&export).unwrap()] {
        assert_eq!(problem(&verdicts), None);
        assert_eq!((verdicts[0].records, verdicts[0].pruned), (1, 0));
        assert!(verdicts[1].pruned > 0);
    }
}

#[test]
fn verify_passes_while_several_journals_write_and_prune() {
    let (_folder, home) = new_home();
    thread::scope(|scope| {
        let writers = [(); 3].map(|()| scope.spawn(|| written(&home, SMALL, 1500)));
        while !writers.iter().all(|writer| writer.is_finished()) {
            assert_eq!(problem(&verdicts(&home)), None);
            thread::sleep(Duration::from_millis(5));
        }
    });
    assert!(verdicts(&home).iter().all(|it| it.state == State::Closed && it.problem.is_none()));
}

#[test]
fn a_killed_process_loses_no_record_and_its_torn_tail_is_no_fault() {
    if let Some(home) = home_from_parent() {
        let journal = Journal::open(&home, SMALL).unwrap();
        (1..=5).for_each(|number| assert!(call(&journal, number).is_ok()));
        rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)
            .unwrap();
    }
    let (_folder, home) = new_home();
    assert_eq!(
        in_child("a_killed_process_loses_no_record_and_its_torn_tail_is_no_fault", &home).code(),
        None
    );
    let path = Stream::all(&home.path().join(FOLDER)).unwrap()[0].segment(1).path;
    fs::write(&path, fs::read_to_string(&path).unwrap() + r#"{"version":1,"str"#).unwrap();
    let verdict = &verdicts(&home)[0];
    assert!(matches!(
        verdict,
        Verdict { state: State::Unclosed, records: 5, torn_tail: true, problem: None, .. }
    ));
    assert_eq!(entries(&home).len(), 5);
}

#[test]
fn a_short_write_leaves_no_trace_and_appends_resume() {
    if let Some(home) = home_from_parent() {
        let limit = |current| {
            setrlimit(
                Resource::Fsize,
                Rlimit { current, ..rustix::process::getrlimit(Resource::Fsize) },
            )
        };
        let journal = Journal::open(&home, SMALL).unwrap();
        call(&journal, 1).unwrap();
        limit(Some(300)).unwrap();
        assert!(matches!(call(&journal, 2), Err(Error::Write { .. })));
        assert!(!verdicts(&home)[0].torn_tail);
        limit(Some(1 << 30)).unwrap();
        assert_eq!(call(&journal, 3).unwrap(), 2);
        return;
    }
    let (_folder, home) = new_home();
    assert!(in_child("a_short_write_leaves_no_trace_and_appends_resume", &home).success());
    assert!(matches!(verdicts(&home)[0], Verdict { records: 3, problem: None, .. }));
}

#[test]
fn appends_fail_after_removal_a_failed_sync_or_closing() {
    let (_folder, home) = new_home();
    let [removed, unsynced, closed] = [(); 3].map(|()| Journal::open(&home, SMALL).unwrap());
    lock(&unsynced.writer).fail_for_good(&io::Error::other("I/O error"));
    assert!(matches!(call(&unsynced, 1), Err(Error::Sync(_))));
    closed.close();
    assert!(matches!(call(&closed, 1), Err(Error::Closed)));

    call(&removed, 1).unwrap();
    fs::rename(home.path(), home.path().with_extension("moved")).unwrap();
    thread::sleep(Duration::from_millis(2));
    assert!(matches!(call(&removed, 2), Err(Error::Disturbed(_))));
}

#[test]
fn history_merges_streams_and_joins_outcomes_however_late() {
    let (_folder, home) = new_home();
    let [one, two] = [(); 2].map(|()| Journal::open(&home, Options::default()).unwrap());
    let answer =
        |journal: &Journal, call: u64| journal.append("outcome", &json!({"call": call})).unwrap();
    let slow = call(&one, 0).unwrap();
    for number in 1..6000 {
        let journal = if number % 10 == 0 { &two } else { &one };
        let seq = call(journal, number).unwrap();
        if number % 7 != 3 {
            answer(journal, seq);
        }
    }
    answer(&one, slow);
    let entries = entries(&home);
    assert_eq!(entries.len(), 6000);
    assert!(entries.is_sorted_by_key(|(record, _)| record["time"].as_str()));
    for (record, outcome) in &entries {
        let number: usize =
            record["tool"].as_str().unwrap().trim_start_matches("tool-").parse().unwrap();
        assert_eq!(
            outcome.as_ref().map(|it| &it["call"]),
            (number % 7 != 3).then_some(&record["seq"])
        );
    }
}

/// The same stream for every case, since writing one waits for the disk.
static SAMPLE: LazyLock<String> = LazyLock::new(|| {
    let (_folder, home) = new_home();
    fs::read_to_string(written(&home, SMALL, 3).segment(1).path).unwrap()
});

proptest::proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_damaged_file_verifies_only_as_far_as_it_is_the_original(
        bytes in mutants(proptest::strategy::LazyJust::new(|| SAMPLE.clone()), JSON_WORDS),
    ) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, &bytes).unwrap();
        let verdicts = verify_file(file.path()).unwrap_or_default();
        if let ([verdict], None) = (&verdicts[..], problem(&verdicts)) {
            let intact = bytes.split(|byte| *byte == b'\n').filter(|line| SAMPLE.lines().any(|own| own.as_bytes() == line.trim_ascii()));
            proptest::prop_assert!(verdict.records <= intact.count() as u64);
        }
    }
}
