//! An HTTP server that keeps its requests: a webhook's receiver, an identity provider or a tool.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use super::http::{Body, Head};
use super::wait::PATIENCE;

pub(crate) struct Receiver {
    pub(crate) url: String,
    requests: mpsc::Receiver<(Head, String)>,
}

impl Receiver {
    /// `answer` gets the number of the request, from 0.
    pub(crate) fn start(answer: impl Fn(usize) -> (u16, String) + Send + 'static) -> Self {
        Self::serve(String::new(), move |number, _, _| answer(number))
    }

    /// `answer` gets the request's line.
    pub(crate) fn typed(
        media_type: &str,
        answer: impl Fn(&str) -> (u16, String) + Send + 'static,
    ) -> Self {
        Self::serve(format!("content-type: {media_type}\r\n"), move |_, line, _| answer(line))
    }

    /// `answer` gets the request's body.
    pub(crate) fn of_json(answer: impl Fn(&str) -> (u16, String) + Send + 'static) -> Self {
        Self::serve("content-type: application/json\r\n".into(), move |_, _, body| answer(body))
    }

    /// Those that have come since it was last asked.
    pub(crate) fn received(&self) -> Vec<(Head, String)> {
        self.requests.try_iter().collect()
    }

    fn serve(
        header: String,
        answer: impl Fn(usize, &str, &str) -> (u16, String) + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, (deliver, requests)) =
            (format!("http://{}/", listener.local_addr().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            for (number, mut stream) in listener.incoming().flatten().enumerate() {
                let (mut reader, mut body) = (BufReader::new(&stream), String::new());
                let Some(head) = Head::read(&mut reader) else { continue };
                let Ok(_) = Body::new(&head, reader).read_to_string(&mut body) else { continue };
                let (status, text) = answer(number, &head.line, &body);
                let _ = write!(
                    stream,
                    "HTTP/1.1 {status} X\r\nconnection: close\r\n{header}content-length: {}\r\n\r\n{text}",
                    text.len()
                );
                let _ = deliver.send((head, body));
            }
        });
        Self { url, requests }
    }

    #[track_caller]
    pub(crate) fn next(&self) -> (Head, String) {
        self.requests.recv_timeout(PATIENCE).expect("the receiver got no request")
    }
}
