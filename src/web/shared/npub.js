// Public keys between hex and npub (NIP-19, which is bech32).

const ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const GENERATOR = [0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3];
/** The letters "npub" as the checksum takes them: high bits, a zero, low bits. */
const PREFIX = [3, 3, 3, 3, 0, 14, 16, 21, 2];

/** @param {number[]} words */
function checksum(words) {
  let sum = 1;
  for (const word of [...PREFIX, ...words, 0, 0, 0, 0, 0, 0]) {
    const top = sum >> 25;
    sum = GENERATOR.reduce(
      (mixed, term, bit) => ((top >> bit) & 1 ? mixed ^ term : mixed),
      ((sum & 0x1ffffff) << 5) ^ word,
    );
  }
  return [25, 20, 15, 10, 5, 0].map((shift) => ((sum ^ 1) >> shift) & 31);
}

/** @param {string} pubkey 64 hex digits */
export function toNpub(pubkey) {
  const bits = BigInt(`0x${pubkey}`) << 4n;
  const words = Array.from({ length: 52 }, (_, index) => Number((bits >> BigInt(255 - 5 * index)) & 31n));
  return `npub1${[...words, ...checksum(words)].map((word) => ALPHABET[word]).join("")}`;
}

/**
 * Lower-case hex for a key given as hex or npub, and null for anything else.
 * @param {unknown} key
 */
export function toHex(key) {
  const text = typeof key === "string" ? key.trim().toLowerCase() : "";
  if (/^[0-9a-f]{64}$/.test(text)) return text;
  if (!/^npub1[02-9ac-hj-np-z]{58}$/.test(text)) return null;
  const bits = [...text.slice(5, 57)].reduce((value, letter) => (value << 5n) | BigInt(ALPHABET.indexOf(letter)), 0n);
  const hex = (bits >> 4n).toString(16).padStart(64, "0");
  return toNpub(hex) === text ? hex : null;
}
