//! Taking a connection over from HTTP.

use actix_web::HttpResponse;
use actix_web::http::header::{self, HeaderValue};
use actix_web::http::{ConnectionType, StatusCode, Version};
use turnstr_protocol::Code;

use super::{Answer, RawConnection, Request};

impl Request<'_> {
    /// Whether it asks for a WebSocket in a way that can be granted.
    pub fn opens_websocket(&self) -> bool {
        let (head, headers) = (self.http.head(), self.http.headers());
        let is_websocket = |protocol: &HeaderValue| {
            protocol.as_bytes().trim_ascii().eq_ignore_ascii_case(b"websocket")
        };
        head.connection_type() == ConnectionType::Upgrade
            && head.method == "GET"
            && head.version == Version::HTTP_11
            && headers.get_all(header::UPGRADE).any(is_websocket)
            && !self.has_body()
    }

    /// The answer that accepts its handshake.
    pub fn websocket_answer(&self) -> Answer {
        let answer =
            actix_http::ws::handshake(self.http.head()).ok().filter(|_| self.opens_websocket());
        let mut answer =
            answer.ok_or_else(|| Code::Malformed.because("that is not a WebSocket handshake"))?;
        Ok(HttpResponse::from(answer.finish()).map_into_boxed_body())
    }

    /// Gives the connection to `on_upgrade`, once `answer` has gone.
    pub fn hand_over<F: Future<Output = ()> + 'static>(
        &self,
        mut answer: HttpResponse,
        on_upgrade: impl FnOnce(RawConnection) -> F + 'static,
    ) -> Answer {
        if !self.opens_websocket() {
            return Err(Code::Malformed.because("this connection cannot be upgraded"));
        }
        self.transport.on_upgrade(on_upgrade);
        *answer.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        Ok(answer)
    }
}
