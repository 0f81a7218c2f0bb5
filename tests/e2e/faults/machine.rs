//! The parts of a machine that a campaign breaks: its databases, a disk and a clock.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{Home, Process, run, tools};

/// A program that prints some lines, and then keeps something alive until its input closes.
struct Holder(Process);

impl Holder {
    fn start<const LINES: usize>(command: &mut Command) -> (Self, [String; LINES]) {
        let mut process = Process::start(command);
        let mut lines = BufReader::new(process.child.stdout.take().unwrap()).lines();
        let said = std::array::from_fn(|_| lines.next().expect("it ended early").unwrap());
        (Self(process), said)
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        drop(self.0.child.stdin.take());
        let _ = self.0.child.wait();
    }
}

/// Of the campaign's own, as other tests share the usual ones.
pub(super) struct Databases {
    pub(super) postgres: String,
    pub(super) redis: String,
    crash: String,
    _holder: Holder,
}

impl Databases {
    pub(super) fn start() -> Self {
        let say = "printenv FERRULE_TEST_POSTGRES_URL FERRULE_TEST_REDIS_URL FERRULE_TEST_POSTGRES_CRASH; cat";
        let (_holder, [server, redis, crash]) = Holder::start(
            Command::new(tools::in_repository("scripts/with-databases")).args(["sh", "-c", say]),
        );
        Self { postgres: format!("{server}/postgres"), redis, crash, _holder }
    }

    pub(super) fn crash_postgres(&self) {
        run(Command::new("sh").args(["-c", &self.crash])).ok();
    }

    pub(super) fn empty_redis(&self) {
        let (mut redis, mut answer) =
            (TcpStream::connect(self.redis.trim_start_matches("redis://")).unwrap(), [0; 3]);
        redis.write_all(b"FLUSHALL\r\n").and_then(|()| redis.read_exact(&mut answer)).unwrap();
        assert_eq!(&answer, b"+OK");
    }
}

/// A small file system, mounted in a namespace of its own.
pub(super) struct Disk {
    pub(super) root: PathBuf,
    _holder: Holder,
}

impl Disk {
    pub(super) fn mount(home: &Home) -> Self {
        let mount = r#"mkdir "$0" && mount -t tmpfs -o size=16m none "$0" && echo "/proc/$$/root$0" && cat"#;
        let (_holder, [root]) = Holder::start(
            Command::new("unshare")
                .args(["--map-root-user", "--mount", "sh", "-c", mount])
                .arg(home.path("disk")),
        );
        Self { root: root.into(), _holder }
    }

    pub(super) fn fill(&self) {
        let filled =
            io::copy(&mut io::repeat(1), &mut File::create(self.root.join("filling")).unwrap());
        assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
    }

    pub(super) fn make_room(&self) {
        fs::remove_file(self.root.join("filling")).unwrap();
    }
}

/// The time of day for the programs that are started under it. Their monotonic clocks are left alone.
pub(super) struct Clock(PathBuf);

impl Clock {
    pub(super) fn new(file: PathBuf) -> Self {
        let clock = Self(file);
        clock.set_off_by(0);
        clock
    }

    pub(super) fn variables(&self) -> [(&'static str, String); 4] {
        let libraries = fs::read_dir("/usr/lib")
            .unwrap()
            .map(|entry| entry.unwrap().path().join("faketime/libfaketimeMT.so.1"));
        let library = libraries
            .into_iter()
            .find(|path| path.exists())
            .expect("libfaketime is missing; run scripts/install-test-tools");
        [
            ("LD_PRELOAD", library.display().to_string()),
            ("FAKETIME_TIMESTAMP_FILE", self.0.display().to_string()),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ]
    }

    pub(super) fn set_off_by(&self, hours: i64) {
        let draft = self.0.with_extension("new");
        fs::write(&draft, format!("{hours:+}h\n"))
            .and_then(|()| fs::rename(&draft, &self.0))
            .unwrap();
    }
}

/// As `kill -9`, which leaves libfaketime no time to remove its files.
pub(super) fn kill(process: Option<Process>) {
    if let Some(id) = process.map(|process| process.child.id()) {
        for name in ["faketime_shm", "sem.faketime_sem"] {
            let _ = fs::remove_file(format!("/dev/shm/{name}_{id}"));
        }
    }
}
