//! An address that outlasts the server behind it, and that a test can cut or stall.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

/// The server, and the connections to it that are open.
type FarEnd = (Option<SocketAddr>, Vec<Weak<TcpStream>>);

pub(crate) struct Cable {
    pub(crate) address: SocketAddr,
    far_end: Arc<Mutex<FarEnd>>,
    is_stalled: Arc<AtomicBool>,
}

impl Cable {
    pub(crate) fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let far_end = Arc::new(Mutex::<FarEnd>::new((Some(server), Vec::new())));
        let (address, shared) = (listener.local_addr().unwrap(), Arc::downgrade(&far_end));
        let is_stalled = Arc::<AtomicBool>::default();
        let stall = is_stalled.clone();
        thread::spawn(move || {
            for (near, shared) in
                listener.incoming().flatten().map_while(|near| Some((near, shared.upgrade()?)))
            {
                let (server, open) = &mut *shared.lock().unwrap();
                let Some(far) = server.and_then(|server| TcpStream::connect(server).ok()) else {
                    continue;
                };
                let near = Arc::new(near);
                open.retain(|stream| stream.strong_count() > 0);
                open.push(Arc::downgrade(&near));
                let far = Arc::new(far);
                pump(near.clone(), far.clone(), stall.clone());
                pump(far, near, stall.clone());
            }
        });
        Self { address, far_end, is_stalled }
    }

    /// Connections stay open, and nothing passes.
    pub(crate) fn stall(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, SeqCst);
    }

    /// Breaks every connection. With `None`, new ones break too.
    pub(crate) fn plug_into(&self, server: Option<SocketAddr>) {
        let (_, open) = std::mem::replace(&mut *self.far_end.lock().unwrap(), (server, Vec::new()));
        open.iter()
            .filter_map(Weak::upgrade)
            .for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }
}

impl Drop for Cable {
    /// A connection wakes the listener, which then finds itself alone.
    fn drop(&mut self) {
        self.plug_into(None);
        self.far_end = Arc::default();
        let _ = TcpStream::connect(self.address);
    }
}

fn pump(from: Arc<TcpStream>, to: Arc<TcpStream>, is_stalled: Arc<AtomicBool>) {
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = (&*from).read(&mut buffer) {
            while is_stalled.load(SeqCst) {
                super::wait::let_reader_catch_up();
            }
            if (&*to).write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
