/**
 * Learns the source addresses of one port's frames, and looks up their destinations.
 *
 * Most frames are plain: they have no VLAN tag and no offload, and need no change for their link.
 * They take the fast path: one loop classifies the whole batch, and consecutive frames for the same
 * link are queued together. So are consecutive frames that are flooded.
 *
 * @module
 */

import { ETHERNET_HEADER, isTag, NET_HEADER } from "../net/frame.ts";
import { isBpdu, isLinkLocal } from "../net/link_local.ts";
import { RECEIVE_BATCH } from "../ports/contract.ts";
import { writePlainHeader } from "./dispatcher.ts";
import type { Egress } from "./egress.ts";
import { UNKNOWN, wordsOf } from "./mac_table.ts";
import type { RxBatch } from "./rx_batch.ts";

// In place of a link's id.
export const NOT_PLAIN = -1;
export const TO_UNKNOWN = -2;
export const TO_GROUP = -3;

/** A `high` word that matches no address. */
const NOBODY = -1;

/** Whether an address is multicast, by its first four bytes. */
export function isGroup(low: number): boolean {
  return (low & 1) !== 0;
}

export class Forwarder {
  readonly port: Egress;
  readonly links: readonly (Egress | undefined)[];
  /**
   * The batch last classified, as runs of consecutive frames that go the same way. Each has its
   * link's id or what stands for one, and the index after its last frame.
   */
  readonly linkIds = new Int32Array(RECEIVE_BATCH);
  readonly runEnds = new Int32Array(RECEIVE_BATCH);
  runCount = 0;
  /** The length of its longest frame. */
  longest = 0;
  /** The link for the frame last routed; undefined if it is to be flooded. */
  target: Egress | undefined = undefined;

  #pinnedLow = 0;
  #pinnedHigh = NOBODY;
  // The last source and destination, cached because consecutive frames often share them.
  #sourceLow = 0;
  #sourceHigh = NOBODY;
  #targetLow = 0;
  #targetHigh = NOBODY;

  constructor(port: Egress, links: readonly (Egress | undefined)[]) {
    this.port = port;
    this.links = links;
  }

  /** Restricts the port to one source address, or lifts the restriction if `mac` is undefined. */
  pin(mac: Uint8Array | undefined): void {
    [this.#pinnedLow, this.#pinnedHigh] = mac ? wordsOf(mac) : [0, NOBODY];
  }

  /** Divides a batch into runs, and writes the plain frames' headers. Returns the batch's bytes. */
  classify(
    { pool: { words }, frames, list: { lengths }, count }: RxBatch,
    headerSize: number,
  ): number {
    const { linkIds, runEnds } = this;
    const allowed = ETHERNET_HEADER + this.port.mtu;
    // The first two bytes of a virtio-net header (flags, gso_type) are 0 if it has no offloads.
    const offloadBits = headerSize === 0 ? 0 : 0xffff << 8 * (NET_HEADER - headerSize);
    this.#sourceHigh = this.#targetHigh = NOBODY;
    let runs = 0;
    let bytes = 0;
    let longest = 0;
    for (let at = 0; at < count;) {
      const head = frames[at] >> 2;
      const first = words[head], second = words[head + 1], third = words[head + 2];
      const type = words[head + 3] & 0xffff;
      const isPlain = lengths[at] <= allowed && (words[head - 3] & offloadBits) === 0 &&
        !isTag(type >> 8 | (type & 0xff) << 8);
      const linkId = isPlain ? this.#linkIdOf(first, second, third) : NOT_PLAIN;
      if (linkId === NOT_PLAIN) {
        bytes = bytes + lengths[at] | 0;
        longest = Math.max(longest, lengths[at++]);
      } else {
        // Takes the frames with the same header. With no call in it, V8 checks the arrays only once.
        for (; at < count; at++) {
          const word = frames[at] >> 2;
          const length = lengths[at];
          const differs = words[word] ^ first | words[word + 1] ^ second | words[word + 2] ^ third |
            words[word + 3] & 0xffff ^ type | words[word - 3] & offloadBits;
          if (differs !== 0 || length > allowed) break;
          writePlainHeader(words, word << 2);
          bytes = bytes + length | 0;
          longest = Math.max(longest, length);
        }
      }
      if (runs === 0 || linkIds[runs - 1] !== linkId) linkIds[runs++] = linkId;
      runEnds[runs - 1] = at;
    }
    this.runCount = runs;
    this.longest = longest;
    return bytes;
  }

  #linkIdOf(first: number, second: number, third: number): number {
    const { port } = this;
    if (!this.route(first, second, third, port.vlan)) return NOT_PLAIN;
    const link = this.target;
    if (link === undefined) {
      const isReserved = isLinkLocal(first, second & 0xffff) || isBpdu(first, second & 0xffff);
      return isReserved ? NOT_PLAIN : isGroup(first) ? TO_GROUP : TO_UNKNOWN;
    }
    const isPlain = link !== port && link.driver !== undefined && link.vlan === port.vlan &&
      !(link.isolated && port.isolated);
    return isPlain ? link.id : NOT_PLAIN;
  }

  /**
   * Learns a frame's source and sets {@link target}, given its first 12 bytes as three words. False
   * if this port may not use that source address.
   */
  route(first: number, second: number, third: number, vlan: number): boolean {
    const sourceLow = second >>> 16 | third << 16;
    const sourceHigh = third >>> 16 | vlan << 16;
    if (sourceLow !== this.#sourceLow || sourceHigh !== this.#sourceHigh) {
      if (!this.#learn(sourceLow, sourceHigh)) return false;
    }
    const targetHigh = second & 0xffff | vlan << 16;
    if (first !== this.#targetLow || targetHigh !== this.#targetHigh) {
      this.#lookUp(first, targetHigh);
    }
    return true;
  }

  #learn(low: number, high: number): boolean {
    if (this.#pinnedHigh !== NOBODY) {
      if (low !== this.#pinnedLow || (high & 0xffff) !== this.#pinnedHigh) return false;
    } else if (isGroup(low)) return false;
    else if (low !== 0 || (high & 0xffff) !== 0) {
      if (!this.port.context.table.learn(low, high, this.port.id)) return false;
      // The cached destination may be this address, which may just have moved here.
      if (low === this.#targetLow) this.#targetHigh = NOBODY;
    }
    this.#sourceLow = low;
    this.#sourceHigh = high;
    return true;
  }

  #lookUp(low: number, high: number): void {
    const id = isGroup(low) ? UNKNOWN : this.port.context.table.lookUp(low, high);
    const link = id === UNKNOWN ? undefined : this.links[id];
    this.target = link !== undefined && link.carries[high >>> 16] === 1 ? link : undefined;
    this.#targetLow = low;
    this.#targetHigh = high;
  }
}
