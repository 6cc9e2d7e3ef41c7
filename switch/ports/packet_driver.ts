/** Moves frames through a packet socket. */

import * as errors from "../../ffi/errors.ts";
import { read } from "../../ffi/file.ts";
import { CopyList, type Extent, fence, Memory } from "../../ffi/memory.ts";
import {
  FrameSender,
  hasUnsentFrames,
  type PacketSocket,
  RING_SLOTS,
  SLOT_SIZE,
  SlotField,
  SlotStatus,
  takeError,
} from "../../ffi/packet.ts";
import { Drop } from "./drops.ts";
import {
  ETHERTYPE_OFFSET,
  LEGACY_NET_HEADER,
  LONGEST_OFFLOADED_FRAME,
  NEEDS_CHECKSUM,
  NET_HEADER,
  NetField,
  VLAN_TAG,
} from "./frame.ts";
import { Driver, type Inbox, type Outbox, RECEIVE_BATCH } from "./port.ts";

export const INTERFACE_DOWN = "the interface is down";

/** The kernel works on each frame inside the call, so a short batch keeps other ports served. */
const BATCH = 64;

export interface PacketAttachment extends PacketSocket {
  /** Holds the number of the next slot to read, which must outlive any one driver. */
  readonly cursor: Extent;
}

export class PacketDriver extends Driver {
  readonly #fd: number;
  readonly #ring: Memory;
  readonly #cursor: Int32Array;
  readonly #copies = new CopyList();
  readonly #sender: FrameSender;
  /** Makes the next `room` say 0, so that a refused frame is offered again later, not at once. */
  #refused = false;

  constructor({ fd, ring, cursor }: PacketAttachment) {
    super();
    this.#fd = fd;
    this.#ring = new Memory(ring);
    this.#cursor = new Int32Array(new Memory(cursor).bytes.buffer, 0, 1);
    this.#sender = new FrameSender(fd, BATCH, NET_HEADER, LEGACY_NET_HEADER);
    this.headerSize = NET_HEADER;
    this.wakeFds = [fd];
  }

  receive(inbox: Inbox): void {
    let filled = 0;
    while (filled < RECEIVE_BATCH && this.#isFilled(filled)) filled++;
    if (filled === 0) return;
    fence();
    let taken = 0;
    while (taken < filled && inbox.room > 0 && this.fault === "") {
      this.#take(this.#slotAt(taken++), inbox);
    }
    this.#copies.run();
    fence();
    for (let index = 0; index < taken; index++) {
      this.#ring.view.setInt32(this.#slotAt(index) + SlotField.Status, SlotStatus.Empty, true);
    }
    this.#cursor[0] += taken;
  }

  #slotAt(index: number): number {
    return ((this.#cursor[0] + index) & (RING_SLOTS - 1)) * SLOT_SIZE;
  }

  #isFilled(index: number): boolean {
    return (this.#ring.bytes[this.#slotAt(index) + SlotField.Status] & SlotStatus.Filled) !== 0;
  }

  /** Leaves a gap after the addresses for a tag that the kernel took out. */
  #take(slot: number, inbox: Inbox): void {
    const { view, address } = this.#ring;
    const status = view.getInt32(slot + SlotField.Status, true);
    const length = view.getInt32(slot + SlotField.Length, true);
    const gap = (status & SlotStatus.Untagged) === 0 ? 0 : VLAN_TAG;
    if ((status & SlotStatus.Queued) !== 0) return this.#takeQueued(slot, gap, inbox);
    // The socket's buffer had no room for the rest of it.
    if (view.getInt32(slot + SlotField.StoredLength, true) < length) {
      return inbox.drop(Drop.NoBuffer);
    }
    const offset = inbox.add(length + gap);
    if (offset < 0) return;
    const from = address + slot + view.getUint16(slot + SlotField.FrameStart, true);
    const to = inbox.memory.address + offset + gap;
    this.#copies.add(from + ETHERTYPE_OFFSET, to + ETHERTYPE_OFFSET, length - ETHERTYPE_OFFSET);
    this.#writeHead(slot, gap, inbox.memory.view, offset);
  }

  #takeQueued(slot: number, gap: number, inbox: Inbox): void {
    const offset = inbox.spare();
    const to = inbox.memory.address + offset + gap - LEGACY_NET_HEADER;
    const result = read(this.#fd, to, LEGACY_NET_HEADER + LONGEST_OFFLOADED_FRAME + 1 - gap);
    if (result >= 0) {
      this.#writeHead(slot, gap, inbox.memory.view, offset);
      inbox.addSpare(result - LEGACY_NET_HEADER + gap);
    } else if (result === -errors.EINVAL) inbox.drop(Drop.BadOffload);
    // The ring and the socket's queue may be out of step now; a new socket mends that.
    else this.fault = INTERFACE_DOWN;
  }

  /** Writes all that comes before a frame's own EtherType: header, addresses and missing tag. */
  #writeHead(slot: number, gap: number, pool: DataView, offset: number): void {
    const ring = this.#ring.view;
    const frame = slot + ring.getUint16(slot + SlotField.FrameStart, true);
    for (let at = 0; at < 12; at += 4) {
      pool.setInt32(offset - NET_HEADER + at, ring.getInt32(frame - LEGACY_NET_HEADER + at));
      pool.setInt32(offset + at, ring.getInt32(frame + at));
    }
    pool.setUint16(offset + NetField.Buffers, 1, true);
    if (gap === 0) return;
    pool.setUint16(offset + ETHERTYPE_OFFSET, ring.getUint16(slot + SlotField.VlanType, true));
    pool.setUint16(
      offset + ETHERTYPE_OFFSET + 2,
      ring.getUint16(slot + SlotField.VlanControl, true),
    );
    if ((pool.getUint8(offset + NetField.Flags) & NEEDS_CHECKSUM) === 0) return;
    const start = offset + NetField.ChecksumStart;
    pool.setUint16(start, pool.getUint16(start, true) + gap, true);
  }

  override park(): boolean {
    return !this.#isFilled(0);
  }

  override unpark(): void {
    // A wake-up that brought frames needs no other explanation, and no system call.
    if (!this.#isFilled(0) && takeError(this.#fd)) this.fault = INTERFACE_DOWN;
  }

  room(): number {
    const room = this.#refused ? 0 : BATCH;
    this.#refused = false;
    return room;
  }

  send(outbox: Outbox): number {
    const count = Math.min(outbox.count, BATCH);
    this.#sender.load(outbox.addresses, outbox.lengths, count);
    let taken = 0;
    while (taken < count) {
      let result = this.#sender.send(taken, count);
      // ENOBUFS comes from a full queue, but also for a frame that a veth's peer will never take.
      // Waiting helps only while frames of ours are queued, and they may have left just now.
      if (result === -errors.ENOBUFS && hasUnsentFrames(this.#fd)) result = -errors.EAGAIN;
      if (result === -errors.ENOBUFS) result = this.#sender.send(taken, taken + 1);
      if (result > 0) taken += result;
      else if (result !== -errors.ENOBUFS && errors.isTemporary(result)) {
        this.#refused = true;
        break;
      } else outbox.reject(taken++, this.#reasonFor(result));
    }
    return taken;
  }

  #reasonFor(result: number): Drop {
    if (result === -errors.EMSGSIZE) return Drop.Oversize;
    if (result !== -errors.ENETDOWN && result !== -errors.ENXIO) return Drop.SendError;
    this.fault = INTERFACE_DOWN;
    return Drop.LinkDown;
  }
}
