/** Reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending. */
export function decodeFile(bytes: Uint8Array): string {
  const [first, second] = bytes;
  let text: string;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) text = decodeUtf16(bytes, true);
  else if ((first === 0xfe && second === 0xff) || (first === 0 && second)) text = decodeUtf16(bytes, false);
  else text = new TextDecoder().decode(bytes);
  return text.replace(/^\uFEFF+/, "").replace(/\r\n?/g, "\n");
}

/** The value of a JSON text, or undefined where it is not JSON. */
export function parseJson(source: Uint8Array | string): unknown {
  try {
    return JSON.parse(typeof source === "string" ? source : new TextDecoder().decode(source));
  } catch {
    return undefined;
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function decodeUtf16(bytes: Uint8Array, littleEndian: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  let text = "";
  for (let at = 0; at + 1 < bytes.length; at += 2) text += String.fromCharCode(view.getUint16(at, littleEndian));
  return text;
}
