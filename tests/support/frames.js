// HTTP/2 frame by frame, for what a library refuses to send.
import { waitFor } from "./process.js";
import { connect } from "./tls.js";

export const TYPE = { DATA: 0, HEADERS: 1, RESET: 3, SETTINGS: 4, PING: 6, GOAWAY: 7, WINDOW: 8, CONTINUATION: 9 };
export const FLAG = { END_STREAM: 1, ACK: 1, END_HEADERS: 4 };
const ERRORS = [
  ...["NO_ERROR", "PROTOCOL_ERROR", "INTERNAL_ERROR", "FLOW_CONTROL_ERROR", "SETTINGS_TIMEOUT", "STREAM_CLOSED"],
  ...["FRAME_SIZE_ERROR", "REFUSED_STREAM", "CANCEL", "COMPRESSION_ERROR", "CONNECT_ERROR", "ENHANCE_YOUR_CALM"],
];
export const PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

function number(value, size) {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntBE(value, 0, size);
  return bytes;
}

export function frame(type, flags, stream, payload = "") {
  const bytes = Buffer.from(payload, "latin1");
  return Buffer.concat([number(bytes.length, 3), Buffer.from([type, flags]), number(stream, 4), bytes]);
}

/** A text with its length before it, as in RFC 7541, 5.2. */
function literal(text) {
  const length = [Math.min(text.length, 127)];
  if (text.length >= 127) {
    let rest = text.length - 127;
    for (; rest >= 128; rest >>= 7) length.push(128 | (rest & 127));
    length.push(rest);
  }
  return Buffer.concat([Buffer.from(length), Buffer.from(text, "latin1")]);
}

/** A header block of `[name, value]` pairs, uncompressed. */
export const block = (fields) =>
  Buffer.concat(fields.flatMap(([name, value]) => [Buffer.from([0]), literal(name), literal(String(value))]));

export const headers = (stream, fields, { end = true } = {}) =>
  frame(TYPE.HEADERS, FLAG.END_HEADERS | (end ? FLAG.END_STREAM : 0), stream, block(fields));
export const data = (stream, text, { end = true } = {}) => frame(TYPE.DATA, end ? FLAG.END_STREAM : 0, stream, text);
export const reset = (stream, error = "CANCEL") => frame(TYPE.RESET, 0, stream, number(ERRORS.indexOf(error), 4));
export const widen = (stream, bytes) => frame(TYPE.WINDOW, 0, stream, number(bytes, 4));

/** The fields of a request for `url`. `more` adds or replaces some: a list repeats one, and `undefined` leaves it out. */
export function fieldsOf(url, more = {}) {
  const [, scheme, host, path] = /^(\w+):\/\/([^/]+)(.*)$/s.exec(url);
  const all = { ":method": "GET", ":scheme": scheme, ":authority": host, ":path": path || "/", ...more };
  return Object.entries(all).flatMap(([name, values = []]) => [values].flat().map((value) => [name, value]));
}

const STATIC_STATUS = { 8: 200, 9: 204, 10: 206, 11: 304, 12: 400, 13: 404, 14: 500 };

/** The status that begins a header block. Its sender has no dynamic table, and says so first with the byte 0x20. */
function statusOf(bytes) {
  if (bytes[0] === 0x20) return statusOf(bytes.subarray(1));
  if (bytes[0] & 0x80) return STATIC_STATUS[bytes[0] & 0x7f];
  const value = bytes.subarray(2, 2 + (bytes[1] & 0x7f));
  if (!(bytes[1] & 0x80)) return Number(String(value));
  // In the Huffman code, the digits 0 to 2 are themselves in five bits, and 3 to 9 are 25 to 31 in six.
  const codes = [...value].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  const digit = (code) => parseInt(code, 2) - (code.length === 6 ? 22 : 0);
  return Number(
    codes
      .match(/000..|011.../g)
      .map(digit)
      .join(""),
  );
}

class FrameLink {
  /** Every frame that has come: `{type, flags, stream, payload}`. */
  frames = [];
  #unread = Buffer.alloc(0);
  #lastStream = -1;

  constructor(socket) {
    this.socket = socket.on("data", (bytes) => this.#read(bytes));
    const noTable = Buffer.concat([number(1, 2), number(0, 4)]);
    this.send(Buffer.from(PREFACE), frame(TYPE.SETTINGS, 0, 0, noTable));
  }

  #read(bytes) {
    let rest = Buffer.concat([this.#unread, bytes]);
    while (rest.length >= 9 && rest.length >= 9 + rest.readUIntBE(0, 3)) {
      const [type, flags, payload] = [rest[3], rest[4], rest.subarray(9, 9 + rest.readUIntBE(0, 3))];
      this.frames.push({ type, flags, stream: rest.readUInt32BE(5), payload });
      if ([TYPE.SETTINGS, TYPE.PING].includes(type) && !(flags & FLAG.ACK))
        this.send(frame(type, FLAG.ACK, 0, type === TYPE.PING ? payload : ""));
      rest = rest.subarray(9 + payload.length);
    }
    this.#unread = rest;
  }

  send(...frames) {
    this.socket.write(Buffer.concat(frames));
  }

  nextStream() {
    return (this.#lastStream += 2);
  }

  /** Sends a request's head, and gives its stream. Options are those of `headers`. */
  begin(fields, options) {
    const stream = this.nextStream();
    this.send(headers(stream, fields, options));
    return stream;
  }

  #find(type, stream) {
    return this.frames.find((each) => each.type === type && each.stream === stream);
  }

  /** The name of the error in the server's GOAWAY, if it has sent one. */
  get goaway() {
    return ERRORS[this.#find(TYPE.GOAWAY, 0)?.payload.readUInt32BE(4)];
  }

  /** The name of the error with which the server has reset a stream, if it has. */
  resetOf(stream) {
    return ERRORS[this.#find(TYPE.RESET, stream)?.payload.readUInt32BE(0)];
  }

  /** Waits for what becomes of a stream first: a status, the name of a reset's error, "GOAWAY" or "closed". */
  outcome(stream) {
    const soFar = () => {
      const head = this.#find(TYPE.HEADERS, stream);
      if (head) return statusOf(head.payload);
      return this.resetOf(stream) ?? (this.goaway && "GOAWAY") ?? (this.socket.destroyed && "closed");
    };
    return waitFor(soFar, `the outcome of stream ${stream}`, { interval: 5 });
  }

  /** Waits until these streams, or the connection, have ended, and gives the length of each one's body. */
  async lengthsOf(streams) {
    const dataOf = (stream) => this.frames.filter((each) => each.type === TYPE.DATA && each.stream === stream);
    const hasEnded = (stream) => dataOf(stream).at(-1)?.flags & FLAG.END_STREAM;
    await waitFor(() => this.socket.destroyed || streams.every(hasEnded), "the streams to end");
    return streams.map((stream) => dataOf(stream).reduce((sum, { payload }) => sum + payload.length, 0));
  }

  /** Reads at most so many bytes a second, and opens the connection's window by as much as it reads. */
  throttle(rate) {
    this.socket.on("data", ({ length }) => {
      this.send(widen(0, length));
      this.socket.pause();
      setTimeout(() => this.socket.resume(), (1000 * length) / rate);
    });
  }

  /** Sends a request without a body, and gives its outcome. */
  ask(fields) {
    return this.outcome(this.begin(fields));
  }
}

/** A connection on which both sides have sent their settings. It closes when `t` ends. */
export async function openFrames(t, url, options) {
  const link = new FrameLink(await connect(url, { version: "h2", ...options }));
  t.after(() => link.socket.destroy());
  await waitFor(() => link.frames.length, "the server's settings", { interval: 5 });
  return link;
}
