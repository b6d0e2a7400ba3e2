//! Serving a router on a port that anyone can reach: TLS, time limits, a bound on connections, and ending without
//! cutting a request.

mod activity;
mod connection;
mod handover;
mod server;
mod socket;
mod watched;

pub(crate) use self::{
    activity::Activity,
    connection::Ending,
    handover::{Sockets, hide_inherited_sockets},
    server::Server,
    socket::{Socket, bind},
};
