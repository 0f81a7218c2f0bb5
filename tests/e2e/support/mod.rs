//! What the tests share. A test plays both ends of the proxy, one step at a time: it sends as the
//! [`Client`], takes the message from the [`Server`] and answers it. Nothing needs to sleep.

mod browser;
mod cable;
mod client;
mod control;
mod ferrule;
pub(crate) mod http;
pub(crate) mod message;
pub(crate) mod model;
mod process;
mod receiver;
mod rig;
mod route;
mod server;
pub(crate) mod tools;
pub(crate) mod wait;

pub(crate) use browser::Browser;
pub(crate) use cable::Cable;
pub(crate) use client::Client;
pub(crate) use control::{Api, Control, Db, on_each_database, sql, test_url, text};
pub(crate) use ferrule::{Home, Proxy};
pub(crate) use process::{Process, Ran, run};
pub(crate) use receiver::Receiver;
pub(crate) use rig::{Rig, Setup};
pub(crate) use route::{Back, Front, LEGACY, MODERN, REVISIONS, Route, each};
pub(crate) use server::{Incoming, Server};
