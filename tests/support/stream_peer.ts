/** The other end of a `stream:` port. */

import { Buffer } from "node:buffer";

/** Frames as they travel on a stream, each with its length before it. */
export function encodeStream(frames: readonly Uint8Array[]): Buffer {
  return Buffer.concat(frames.flatMap((frame) => {
    const prefix = Buffer.alloc(4);
    prefix.writeUInt32BE(frame.length);
    return [prefix, frame];
  }));
}

export class StreamPeer {
  #unread = Buffer.alloc(0);
  #closed = false;

  constructor(readonly connection: Deno.Conn) {}

  static async connect(path: string): Promise<StreamPeer> {
    return new StreamPeer(await Deno.connect({ transport: "unix", path }));
  }

  async write(bytes: Uint8Array): Promise<void> {
    for (let at = 0; at < bytes.length;) at += await this.connection.write(bytes.subarray(at));
  }

  send(...frames: Uint8Array[]): Promise<void> {
    return this.write(encodeStream(frames));
  }

  /** The next frame, or `undefined` once the switch has hung up. Reads only as it must. */
  async receive(): Promise<Uint8Array | undefined> {
    while (this.#unread.length < 4 || this.#unread.length < 4 + this.#unread.readUInt32BE()) {
      const chunk = new Uint8Array(16_384);
      const count = await this.connection.read(chunk).catch(() => null);
      if (count === null) return undefined;
      this.#unread = Buffer.concat([this.#unread, chunk.subarray(0, count)]);
    }
    const end = 4 + this.#unread.readUInt32BE();
    const frame = new Uint8Array(this.#unread.subarray(4, end));
    this.#unread = this.#unread.subarray(end);
    return frame;
  }

  close(): void {
    if (!this.#closed) this.connection.close();
    this.#closed = true;
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
