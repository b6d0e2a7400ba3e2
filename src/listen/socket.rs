//! A listening socket, which is either bound here or inherited.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
};

use socket2::{Domain, Type};

use super::connection::Paused;

/// If the backlog overflows, the client's kernel retries only after a second, and by then Sentry has given up.
const BACKLOG: u16 = 4096;

/// A listening socket that no server is using at the moment, with the connections that are waiting for one.
pub(crate) struct Socket {
    pub(super) listener: TcpListener,
    /// The `listen` setting that it was bound for, or `None` if systemd bound it.
    pub(super) configured: Option<SocketAddr>,
    /// Connections that were being served before an upgrade.
    pub(super) paused: Vec<Paused>,
    /// New connections from the backlog of a socket that this one replaces.
    pub(super) accepted: Vec<TcpStream>,
}

impl Socket {
    pub(super) fn new(listener: TcpListener, configured: Option<SocketAddr>) -> Self {
        Self { listener, configured, paused: Vec::new(), accepted: Vec::new() }
    }

    /// Keeps the inherited socket if it suits `address`. Otherwise closes it, and keeps its connections for a new one.
    pub fn prepare(inherited: Option<Self>, address: SocketAddr) -> Prepared {
        let (paused, accepted) = match inherited {
            Some(socket) if socket.is_activated() => return Prepared(Plan::Keep(socket)),
            Some(socket) if socket.suits(address) => {
                return Prepared(Plan::Keep(Self { configured: Some(address), ..socket }));
            }
            Some(socket) => (socket.paused, close_listener(socket.listener)),
            None => Default::default(),
        };
        Prepared(Plan::Bind { address, paused, accepted })
    }

    /// Whether it came from systemd, which then also decides its address.
    pub fn is_activated(&self) -> bool {
        self.configured.is_none()
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    fn suits(&self, address: SocketAddr) -> bool {
        self.configured == Some(address) || self.address().is_ok_and(|bound| bound == address)
    }
}

/// A socket that may still have to be bound.
pub(crate) struct Prepared(Plan);

enum Plan {
    Keep(Socket),
    Bind { address: SocketAddr, paused: Vec<Paused>, accepted: Vec<TcpStream> },
}

impl Prepared {
    pub fn open(self) -> io::Result<Socket> {
        match self.0 {
            Plan::Keep(socket) => Ok(socket),
            Plan::Bind { address, paused, accepted } => {
                Ok(Socket { listener: bind(address)?, configured: Some(address), paused, accepted })
            }
        }
    }
}

/// Listens on the address. An error names the fix for its cause.
pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    listen(address).map_err(with_advice)
}

fn with_advice(error: io::Error) -> io::Error {
    let advice = match error.kind() {
        ErrorKind::AddrInUse => "stop what is using it, or choose another port",
        ErrorKind::AddrNotAvailable => "choose an address that this machine has",
        ErrorKind::PermissionDenied => {
            "this process lacks the right to use the port. One below 1024 needs CAP_NET_BIND_SERVICE: \
             grant that, let systemd hold the port with faultgate.socket, or choose a higher one"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {advice}"))
}

/// `[::]` stands for all addresses. It takes IPv4 too, and falls back to that alone on a machine without IPv6.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let is_all_addresses = address.is_ipv6() && address.ip().is_unspecified();
    let attempt = || {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if is_all_addresses {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG.into())?;
        Ok(socket.into())
    };
    attempt().or_else(|error: io::Error| {
        let may_lack_ipv6 = is_all_addresses && error.kind() != ErrorKind::AddrInUse;
        if may_lack_ipv6 { listen((Ipv4Addr::UNSPECIFIED, address.port()).into()) } else { Err(error) }
    })
}

/// Closes a non-blocking listener, and returns the connections in its backlog, which closing would otherwise reset.
pub(super) fn close_listener(listener: TcpListener) -> Vec<TcpStream> {
    listener.incoming().map_while(Result::ok).take(BACKLOG.into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_in_use_and_one_that_needs_rights_get_their_own_advice() {
        let first = bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let in_use = bind(first.local_addr().unwrap()).unwrap_err().to_string();
        assert!(in_use.contains("stop what is using it"), "{in_use}");
        // Root, and anyone in most containers, may bind any port.
        let denied = with_advice(ErrorKind::PermissionDenied.into()).to_string();
        assert!(denied.contains("CAP_NET_BIND_SERVICE") && !denied.contains("is using"), "{denied}");
    }
}
