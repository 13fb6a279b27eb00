import { closeSync, constants, lstatSync, openSync, readdirSync, readlinkSync, readSync } from "node:fs";
import type { PathInfo } from "./closure.ts";

const BLOCK_BYTES = 512 * 1024;
/** Reading blocks the event loop, so a block of tiny files on a cold disk ends early. */
const FILES_PER_BLOCK = 256;
const SLASH = Buffer.from("/");

/** Bytes of the archive's own, or the content of a file. */
type Piece = Buffer | { file: Buffer; size: number };

/**
 * A store path as a Nix archive. Written here, because starting `nix-store --dump` costs more than most paths do.
 * Each block is valid until the next is asked for.
 */
export function* narBlocks({ path, narSize }: PathInfo): Generator<Buffer, void> {
  const block = Buffer.allocUnsafe(Math.min(BLOCK_BYTES, narSize + 1));
  let [filled, files, total] = [0, 0, 0];
  for (const piece of archive(Buffer.from(path))) {
    using source = open(piece);
    if (!Buffer.isBuffer(piece)) files++;
    for (let offset = 0; offset < source.size; ) {
      if (filled === block.length || files > FILES_PER_BLOCK) {
        yield block.subarray(0, filled);
        [filled, files] = [0, 0];
      }
      const length = source.read(block.subarray(filled, filled + source.size - offset), offset);
      if (length === 0) throw new Error("a file has shrunk while it was read");
      offset += length;
      filled += length;
      total += length;
    }
  }
  // Before the last block, so that a damaged path never goes out as a whole archive. Nix checks the hash.
  if (total !== narSize) throw new Error(`it has ${total} bytes, and the store's database says ${narSize}`);
  yield block.subarray(0, filled);
}

function open(piece: Piece): Disposable & { size: number; read(into: Buffer, offset: number): number } {
  if (Buffer.isBuffer(piece))
    return { size: piece.length, read: (into, offset) => piece.copy(into, 0, offset), [Symbol.dispose]: () => {} };
  const fd = openSync(piece.file, constants.O_RDONLY | constants.O_NOFOLLOW);
  return {
    size: piece.size,
    read: (into, offset) => readSync(fd, into, 0, into.length, offset),
    [Symbol.dispose]: () => closeSync(fd),
  };
}

function* archive(path: Buffer): Generator<Piece, void> {
  yield words("nix-archive-1");
  yield* node(path);
}

const CLOSE = words(")");
const DIRECTORY = words("(", "type", "directory");
const ENTRY = words("entry", "(", "name");
const REGULAR = words("(", "type", "regular", "contents");
const EXECUTABLE = words("(", "type", "regular", "executable", "", "contents");

/** Names stay bytes: they need not be UTF-8, and Nix sorts them as bytes. */
function* node(path: Buffer): Generator<Piece, void> {
  const stats = lstatSync(path);
  if (stats.isFile()) {
    yield stats.mode & constants.S_IXUSR ? EXECUTABLE : REGULAR;
    yield lengthOf(stats.size);
    yield { file: path, size: stats.size };
    yield padding(stats.size);
  } else if (stats.isSymbolicLink()) {
    yield words("(", "type", "symlink", "target", readlinkSync(path, "buffer"));
  } else if (stats.isDirectory()) {
    yield DIRECTORY;
    for (const name of readdirSync(path, "buffer").sort(Buffer.compare)) {
      yield ENTRY;
      yield words(name, "node");
      yield* node(Buffer.concat([path, SLASH, name]));
      yield CLOSE;
    }
  } else {
    throw new Error(`${path} is not a file, a directory or a link`);
  }
  yield CLOSE;
}

function words(...all: (string | Uint8Array)[]): Buffer {
  const encoded = all.map((word) => (typeof word === "string" ? Buffer.from(word) : word));
  return Buffer.concat(encoded.flatMap((bytes) => [lengthOf(bytes.length), bytes, padding(bytes.length)]));
}

function lengthOf(size: number): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigUInt64LE(BigInt(size));
  return bytes;
}

function padding(size: number): Buffer {
  return Buffer.alloc((8 - (size % 8)) % 8);
}
