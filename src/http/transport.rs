//! What a handler knows of the connection, or the HTTP/2 stream, that its request came on.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::{Answer, RawConnection};

type UpgradeHandler = Box<dyn FnOnce(RawConnection) -> LocalBoxFuture<'static, ()>>;

#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    /// Whether it is in `server.trusted_proxies`.
    pub is_trusted_proxy: bool,
    /// Over TLS, the name that the certificate was chosen by.
    pub tls_name: Option<Rc<str>>,
    /// When a request on this connection was last refused for overload.
    pub shed_at: Rc<Cell<Option<Instant>>>,
}

/// What a client has done while it is being answered.
pub enum ClientEvent {
    SentMore,
    Left,
}

/// One task runs a request's handler and both of its bodies. This is what they share.
pub struct Transport {
    pub peer: Peer,
    task: Waker,
    is_cut: Cell<bool>,
    must_finish: Cell<bool>,
    has_left: Cell<bool>,
    upload: Cell<Option<LocalBoxFuture<'static, Answer<()>>>>,
    on_upgrade: Cell<Option<UpgradeHandler>>,
}

impl Transport {
    /// A transport that the calling task serves.
    pub async fn new(peer: Peer) -> Rc<Self> {
        Rc::new(Self {
            peer,
            task: poll_fn(|context| Poll::Ready(context.waker().clone())).await,
            is_cut: false.into(),
            must_finish: false.into(),
            has_left: false.into(),
            upload: None.into(),
            on_upgrade: None.into(),
        })
    }

    /// Wakes the handler or, once that has answered, ends all that is under way.
    pub fn cut(&self) {
        self.is_cut.set(true);
        self.task.wake_by_ref();
    }

    /// Has the handler run to its end even if the client leaves.
    pub fn finish_regardless(&self) {
        self.must_finish.set(true);
    }

    /// For a handler that finishes regardless. Any other is dropped instead.
    pub async fn hung_up(&self) {
        poll_fn(|_| if self.has_left.get() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Goes on with the request's body beside the answer, and after it. An error cuts both.
    pub fn keep_uploading(&self, upload: impl Future<Output = Answer<()>> + 'static) {
        self.upload.set(Some(upload.boxed_local()));
    }

    pub fn is_uploading(&self) -> bool {
        let upload = self.upload.take();
        let is_some = upload.is_some();
        self.upload.set(upload);
        is_some
    }

    pub(super) fn on_upgrade<F: Future<Output = ()> + 'static>(
        &self,
        on_upgrade: impl FnOnce(RawConnection) -> F + 'static,
    ) {
        self.on_upgrade.set(Some(Box::new(|raw| on_upgrade(raw).boxed_local())));
    }

    /// Whoever gets the connection once it is no longer HTTP.
    pub fn take_upgrade(&self) -> Option<UpgradeHandler> {
        self.on_upgrade.take()
    }

    /// Runs a request's handler. `None` says that the client has left.
    pub fn handle<T>(
        &self,
        mut handler: impl Future<Output = T> + Unpin,
        mut client: impl FnMut(&mut Context<'_>) -> Poll<ClientEvent>,
    ) -> impl Future<Output = Option<T>> {
        self.must_finish.set(false);
        poll_fn(move |context| {
            loop {
                if let Poll::Ready(answer) = handler.poll_unpin(context) {
                    // If it was cut, the answer says so.
                    self.is_cut.set(false);
                    return Poll::Ready(Some(answer).filter(|_| !self.has_left.get()));
                }
                if self.has_left.get() {
                    return Poll::Pending;
                }
                match std::task::ready!(client(context)) {
                    ClientEvent::SentMore => {}
                    ClientEvent::Left if self.must_finish.get() => self.has_left.set(true),
                    ClientEvent::Left => return Poll::Ready(None),
                }
            }
        })
    }

    /// Runs what follows the handler, and any upload, to the end. `None` says that they were cut short.
    pub fn carry(
        &self,
        mut work: Pin<&mut impl Future<Output = Option<()>>>,
        mut client: impl FnMut(&mut Context<'_>) -> Poll<ClientEvent>,
    ) -> impl Future<Output = Option<()>> {
        let (mut upload, mut is_done) = (self.upload.take(), false);
        poll_fn(move |context| {
            while !self.is_cut.get() {
                match upload.as_mut().map(|upload| upload.poll_unpin(context)) {
                    Some(Poll::Ready(Ok(()))) => upload = None,
                    Some(Poll::Ready(Err(_))) => break,
                    _ => {}
                }
                match (!is_done).then(|| work.as_mut().poll(context)) {
                    Some(Poll::Ready(Some(()))) => is_done = true,
                    Some(Poll::Ready(None)) => break,
                    _ => {}
                }
                if is_done && upload.is_none() {
                    return Poll::Ready(Some(()));
                }
                if let ClientEvent::Left = std::task::ready!(client(context)) {
                    break;
                }
            }
            Poll::Ready(None)
        })
    }
}
