//! Taking a connection over from HTTP.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, Version};
use bytes::BytesMut;
use turnstr_actors::net::Io;
use turnstr_protocol::Code;

use super::{Answer, Request, Turn, takes_connection};

/// A connection that is no longer HTTP.
pub struct Wire {
    pub stream: Box<dyn Io>,
    /// What has been read of it already.
    pub early: BytesMut,
}

impl Request<'_> {
    /// Whether it asks for a WebSocket in a way that can be granted.
    pub fn opens_websocket(&self) -> bool {
        takes_connection(&self.http)
            && self.http.method() == "GET"
            && self.http.version() == Version::HTTP_11
    }

    /// The answer that accepts its handshake.
    pub fn websocket_answer(&self) -> Answer {
        let answer =
            actix_http::ws::handshake(self.http.head()).ok().filter(|_| self.opens_websocket());
        let mut answer =
            answer.ok_or_else(|| Code::Malformed.because("that is not a WebSocket handshake"))?;
        Ok(HttpResponse::from(answer.finish()).map_into_boxed_body())
    }

    /// Gives the connection to `heir`, once `answer` has gone.
    pub fn hand_over<F: Future<Output = ()> + 'static>(
        &self,
        mut answer: HttpResponse,
        heir: impl FnOnce(Wire) -> F + 'static,
    ) -> Answer {
        let turn = self.http.conn_data::<Rc<Turn>>();
        turn.ok_or_else(|| Code::Malformed.because("this connection cannot be upgraded"))?
            .hand_over(heir);
        *answer.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        Ok(answer)
    }
}
