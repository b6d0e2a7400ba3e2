//! Inheriting sockets, from systemd or from the program that this process ran before an upgrade.
//!
//! Both pass open file descriptors as systemd's `LISTEN_FDS` does. An upgrade adds `FAULTGATE_HANDOVER`, which says
//! what each descriptor is. Another version reads that variable, so its format may only gain optional fields.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    process::Command,
};

use listenfd::ListenFd;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Type};

use super::{connection::Paused, socket::Socket, watched::MAX_RECEIVED};

const HANDOVER: &str = "FAULTGATE_HANDOVER";

/// The first descriptor after standard input, output and error.
const FIRST_FD: RawFd = 3;

/// The most connections that one listener hands over. With more, the variable could outgrow the kernel's limit.
const MAX_CONNECTIONS: usize = 4000;

/// The sockets of the two listeners.
#[derive(Default)]
pub(crate) struct Sockets {
    pub server: Option<Socket>,
    pub admin: Option<Socket>,
}

#[derive(Serialize, Deserialize)]
struct Handover {
    server: Option<HandedSocket>,
    admin: Option<HandedSocket>,
}

#[derive(Serialize, Deserialize)]
struct HandedSocket {
    listener: RawFd,
    configured: Option<SocketAddr>,
    /// Each connection. One that is in the middle of a request has a Unix socket that holds the request's start.
    connections: Vec<(RawFd, Option<RawFd>)>,
}

impl Sockets {
    /// Takes the sockets that this process was started with, if there are any.
    pub fn inherit() -> io::Result<Self> {
        let mut inherited = ListenFd::from_env();
        if inherited.len() == 0 {
            return Ok(Self::default());
        }
        let Ok(handover) = std::env::var(HANDOVER) else { return Self::from_systemd(&mut inherited) };
        let Handover { server, admin } = serde_json::from_str(&handover)?;
        let mut take = |socket: Option<HandedSocket>| socket.map(|socket| socket.take(&mut inherited)).transpose();
        Ok(Self { server: take(server)?, admin: take(admin)? })
    }

    /// The admin listener's socket goes by its name, which is the unit's unless `FileDescriptorName` sets it. The
    /// first of the others is the server's.
    fn from_systemd(inherited: &mut ListenFd) -> io::Result<Self> {
        let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
        let (mut names, mut sockets) = (names.split(':'), Self::default());
        for index in 0..inherited.len() {
            let name = names.next().unwrap_or_default().trim_end_matches(".socket");
            let is_admin = name == "admin" || name.ends_with("-admin");
            let place = if is_admin { &mut sockets.admin } else { &mut sockets.server };
            let listener = inherited.take_tcp_listener(index)?;
            if place.is_some() {
                tracing::warn!("socket {} of LISTEN_FDS is not served; pass one socket for each listener", index + 1);
            } else {
                *place = listener.map(|listener| Socket::new(listener, None));
            }
        }
        Ok(sockets)
    }

    /// Sets `command` up to inherit the sockets when it replaces this process. The descriptors that this returns must
    /// stay open until then.
    pub fn pass_to(&self, command: &mut Command) -> io::Result<Vec<OwnedFd>> {
        let mut passed = Passed::default();
        let mut describe = |socket: &Option<Socket>| socket.as_ref().map(|socket| passed.socket(socket)).transpose();
        let handover = Handover { server: describe(&self.server)?, admin: describe(&self.admin)? };
        hide_inherited_sockets(command);
        command.env(HANDOVER, serde_json::to_string(&handover)?);
        command.env("LISTEN_PID", std::process::id().to_string());
        command.env("LISTEN_FDS", (passed.highest - FIRST_FD + 1).to_string());
        Ok(passed.buffers)
    }
}

/// Keeps a command from seeing the variables that described this process's inherited sockets.
pub(crate) fn hide_inherited_sockets(command: &mut Command) {
    for name in [HANDOVER, "LISTEN_PID", "LISTEN_PIDFDID", "LISTEN_FDS", "LISTEN_FDNAMES", "LISTEN_FDS_FIRST_FD"] {
        command.env_remove(name);
    }
}

/// The descriptors that are being passed on.
#[derive(Default)]
struct Passed {
    highest: RawFd,
    buffers: Vec<OwnedFd>,
}

impl Passed {
    fn socket(&mut self, socket: &Socket) -> io::Result<HandedSocket> {
        let listener = self.keep_open(&socket.listener)?;
        // A connection that cannot be passed, for lack of descriptors, is closed. The upgrade goes on without it.
        let connections = socket.paused.iter().take(MAX_CONNECTIONS).filter_map(|paused| self.connection(paused).ok());
        Ok(HandedSocket { listener, configured: socket.configured, connections: connections.collect() })
    }

    fn connection(&mut self, paused: &Paused) -> io::Result<(RawFd, Option<RawFd>)> {
        let buffer = (!paused.received.is_empty()).then(|| self.buffer(&paused.received)).transpose()?;
        Ok((self.keep_open(&paused.stream)?, buffer))
    }

    /// Leaves bytes in the kernel for the next program to read. They may hold a token, so they must not go to disk.
    fn buffer(&mut self, bytes: &[u8]) -> io::Result<RawFd> {
        let (mut writer, reader) = UnixStream::pair()?;
        SockRef::from(&writer).set_send_buffer_size(2 * MAX_RECEIVED)?;
        writer.set_nonblocking(true)?;
        writer.write_all(bytes)?;
        let number = self.keep_open(&reader)?;
        self.buffers.push(reader.into());
        Ok(number)
    }

    fn keep_open(&mut self, socket: &impl AsFd) -> io::Result<RawFd> {
        SockRef::from(socket).set_cloexec(false)?;
        let number = socket.as_fd().as_raw_fd();
        self.highest = self.highest.max(number);
        Ok(number)
    }
}

impl HandedSocket {
    fn take(self, inherited: &mut ListenFd) -> io::Result<Socket> {
        let listener = TcpListener::from(take_socket(inherited, self.listener, Domain::IPV4)?);
        let mut take_connection = |(stream, buffer): (RawFd, Option<RawFd>)| {
            let mut received = Vec::new();
            if let Some(buffer) = buffer {
                UnixStream::from(take_socket(inherited, buffer, Domain::UNIX)?).read_to_end(&mut received)?;
            }
            io::Result::Ok(Paused { stream: TcpStream::from(take_socket(inherited, stream, Domain::IPV4)?), received })
        };
        let paused = self.connections.into_iter().filter_map(|connection| take_connection(connection).ok()).collect();
        Ok(Socket { paused, ..Socket::new(listener, self.configured) })
    }
}

/// `Domain::IPV4` also accepts an IPv6 socket.
fn take_socket(inherited: &mut ListenFd, number: RawFd, domain: Domain) -> io::Result<OwnedFd> {
    let index = usize::try_from(number.saturating_sub(FIRST_FD)).unwrap_or(usize::MAX);
    let socket = inherited.take_custom(index, domain.into(), Type::STREAM.into(), "stream socket")?;
    socket.ok_or_else(|| io::Error::other(format!("descriptor {number} was not handed over")))
}
