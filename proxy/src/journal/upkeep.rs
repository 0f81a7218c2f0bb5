//! The slow work, on a thread of its own: syncing, the head checkpoint and pruning.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use super::{
    layout::{HEAD, if_present},
    lock,
    prune::{Pruned, prune},
    writer::{Progress, Writer},
};

const INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Upkeep(Mutex<Option<(SyncSender<()>, JoinHandle<()>)>>);

impl Upkeep {
    pub(super) fn start(
        writer: Arc<Mutex<Writer>>,
        root: PathBuf,
        max_bytes: u64,
    ) -> io::Result<Self> {
        let (wake, wakes) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name("journal".into());
        let thread = thread.spawn(move || run(&writer, &wakes, &root, max_bytes))?;
        Ok(Self(Mutex::new(Some((wake, thread)))))
    }

    /// Asks for a round of pruning.
    pub(super) fn wake(&self) {
        // The lock is held for long only while finishing, and the last round prunes anyway.
        if let Ok(Some((wake, _))) = self.0.try_lock().as_deref() {
            let _ = wake.try_send(());
        }
    }

    /// Waits for one last round.
    pub(super) fn finish(&self) {
        let mut running = lock(&self.0);
        if let Some((wake, thread)) = running.take() {
            drop(wake);
            let _ = thread.join();
        }
    }
}

fn run(writer: &Mutex<Writer>, wakes: &Receiver<()>, root: &Path, max_bytes: u64) {
    let (mut synced_seq, mut synced_segment) = (0, 0);
    let shipping_agent = lock(writer).destination.as_ref().map(|it| it.agent.clone());
    let mut prune_due = true;
    let mut last_round = false;
    while !last_round {
        let woken = wakes.recv_timeout(INTERVAL);
        last_round = woken == Err(RecvTimeoutError::Disconnected);
        prune_due |= woken.is_ok() || last_round;

        let Some(progress) = lock(writer).progress() else { continue };
        if progress.head.seq > synced_seq {
            match sync(&progress, progress.first_seq != synced_segment) {
                Err(cause) => drop(lock(writer).fail_for_good(&cause)),
                // The head follows the data, so it is never ahead of what a power cut leaves. If
                // the disk is too full for it, the old head is still true, and this is tried again.
                Ok(()) if progress.stream.write_checkpoint(HEAD, progress.head).is_err() => {}
                Ok(()) => (synced_seq, synced_segment) = (progress.head.seq, progress.first_seq),
            }
        }
        if prune_due {
            let pruned = prune(root, max_bytes, shipping_agent.as_deref()).inspect_err(|cause| {
                let root = root.display();
                let _ =
                    writeln!(io::stderr(), "ferrule: cannot prune the journal at {root}: {cause}");
            });
            prune_due = match pruned {
                Ok(Pruned::Later) => true,
                pruned => {
                    let is_full = matches!(pruned, Ok(Pruned::Full));
                    lock(writer).is_full = is_full;
                    is_full
                }
            };
        }
    }
}

fn sync(progress: &Progress, in_new_segment: bool) -> io::Result<()> {
    progress.file.sync_data()?;
    if in_new_segment {
        // A removed folder is for the next append to report.
        if_present(progress.stream.sync_names())?;
    }
    Ok(())
}
