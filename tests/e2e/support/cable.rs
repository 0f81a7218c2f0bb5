//! An address that outlasts the server behind it, and that a test can cut.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

pub(crate) struct Cable {
    pub(crate) address: SocketAddr,
    far_end: Arc<Mutex<(Option<SocketAddr>, Vec<TcpStream>)>>,
}

impl Cable {
    pub(crate) fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let far_end = Arc::new(Mutex::new((Some(server), Vec::new())));
        let (address, shared) = (listener.local_addr().unwrap(), Arc::downgrade(&far_end));
        thread::spawn(move || {
            for (near, shared) in
                listener.incoming().flatten().map_while(|near| Some((near, shared.upgrade()?)))
            {
                let (server, open) = &mut *shared.lock().unwrap();
                let Some(far) = server.and_then(|server| TcpStream::connect(server).ok()) else {
                    continue;
                };
                open.push(near.try_clone().unwrap());
                pump(near.try_clone().unwrap(), far.try_clone().unwrap());
                pump(far, near);
            }
        });
        Self { address, far_end }
    }

    /// Breaks every connection. With `None`, new ones break too.
    pub(crate) fn plug_into(&self, server: Option<SocketAddr>) {
        let (_, open) = std::mem::replace(&mut *self.far_end.lock().unwrap(), (server, Vec::new()));
        open.iter().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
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

fn pump(mut from: TcpStream, mut to: TcpStream) {
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}
