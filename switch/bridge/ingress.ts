/** A port as a sender, on the thread that owns it: receive, learn, look up, queue. */

import { MAX_CLIENTS } from "../arbiter/board.ts";
import { Drop, DROP_NAMES } from "../ports/drops.ts";
import { NET_HEADER, VLAN_TAG } from "../ports/frame.ts";
import { type Driver, RECEIVE_BATCH } from "../ports/port.ts";
import { Dispatcher } from "./dispatcher.ts";
import type { Egress } from "./egress.ts";
import { Flow } from "./flow.ts";
import { Arrivals } from "./inbox.ts";
import { UNKNOWN, wordsOf } from "./mac_table.ts";
import type { Drops } from "./plan.ts";
import { Pool } from "./pool.ts";
import { copyTagged, copyUntagged, readTag } from "./tags.ts";

/** The links of a thread. */
export class Links {
  readonly byId: (Egress | undefined)[] = new Array(MAX_CLIENTS).fill(undefined);
  all: Egress[] = [];
}

/** No address has this as its `high` word. */
const NOBODY = -1;
const GROUP_BIT = 1;

export class Ingress {
  readonly id: number;
  receivedFrames = 0;
  receivedBytes = 0;
  readonly drops: Drops = new Float64Array(DROP_NAMES.length);
  /** By link. */
  readonly #flows: (Flow | undefined)[] = new Array(MAX_CLIENTS).fill(undefined);
  readonly #pool: Pool;
  readonly #inbox: Arrivals;
  readonly #dispatcher: Dispatcher;
  readonly #isVlanAware: boolean;
  readonly #pinnedLow: number;
  readonly #pinnedHigh: number;
  #floodCopies = 0;

  // Frames come in runs between the same two stations, so the table is asked once a run.
  #sourceLow = 0;
  #sourceHigh = NOBODY;
  #targetLow = 0;
  #targetHigh = NOBODY;
  /** Where the last frame went; none if it was flooded. */
  #target: Egress | undefined = undefined;

  /** `port` is its own link, which knows its settings. */
  constructor(readonly port: Egress, mac: Uint8Array | undefined, readonly links: Links) {
    this.id = port.id;
    this.#pool = new Pool(port.mtu);
    this.#dispatcher = new Dispatcher(this.#pool);
    this.#inbox = new Arrivals(this.#pool, (reason) => {
      this.receivedFrames++;
      this.#drop(reason);
    });
    this.#isVlanAware = port.isTrunk || port.vlan !== 0;
    [this.#pinnedLow, this.#pinnedHigh] = mac ? wordsOf(mac) : [0, NOBODY];
  }

  /** Frames made by flooding and segmentation. */
  get copies(): number {
    return this.#floodCopies + this.#dispatcher.extraSegments;
  }

  /** Takes a batch from the driver and queues it. Returns how much of the batch's room it used. */
  receive(driver: Driver): number {
    const inbox = this.#inbox;
    const room = driver.elastic ? this.#roomInQueues() : RECEIVE_BATCH;
    if (room <= 0) return 0;
    inbox.open(room, driver.headerSize !== 0);
    driver.receive(inbox);
    if (inbox.count > 0) this.#forwardBatch(driver.headerSize);
    return room - inbox.room;
  }

  #roomInQueues(): number {
    if (this.#target) return Math.min(RECEIVE_BATCH, this.#flows[this.#target.id]?.room ?? 1);
    const { all } = this.links;
    let room = this.receivedFrames === 0 ? 1 : 0;
    for (let at = 0; at < all.length; at++) {
      if (this.#floodsTo(all[at], this.port.vlan, false)) {
        room = Math.max(room, this.#flows[all[at].id]?.room ?? 1);
      }
    }
    return Math.min(RECEIVE_BATCH, room);
  }

  #forwardBatch(headerSize: number): void {
    const pool = this.#pool;
    const { frames, count } = this.#inbox;
    const { capture } = this.port;
    if (capture) {
      for (let at = 0; at < count; at++) {
        capture.add(pool.memory, frames[at], pool.lengthOf(frames[at]));
      }
      capture.flush();
    }
    this.#sourceHigh = this.#targetHigh = NOBODY;
    let bytes = 0;
    for (let at = 0; at < count; at++) {
      const frame = frames[at];
      bytes += pool.lengthOf(frame);
      this.#forward(frame, headerSize);
      pool.abandon(frame);
    }
    this.receivedFrames += count;
    this.receivedBytes += bytes;
  }

  #forward(frame: number, headerSize: number): void {
    const dispatcher = this.#dispatcher;
    const { port } = this;
    if (!dispatcher.examine(frame, headerSize)) return this.#drop(Drop.BadOffload);
    if (dispatcher.payload > port.mtu) return this.#drop(Drop.Oversize);

    const isTagged = this.#isVlanAware && dispatcher.tagBytes > 0;
    const vlan = isTagged ? readTag(this.#pool, frame, port.vlan) : port.vlan;
    if (isTagged && port.carries[vlan] === 0) return this.#drop(Drop.Vlan);

    const { words } = this.#pool;
    const first = words[frame >> 2];
    const second = words[(frame >> 2) + 1];
    const third = words[(frame >> 2) + 2];
    const sourceLow = second >>> 16 | third << 16;
    const sourceHigh = third >>> 16 | vlan << 16;
    if (sourceLow !== this.#sourceLow || sourceHigh !== this.#sourceHigh) {
      if (!this.#learn(sourceLow, sourceHigh)) return this.#drop(Drop.BadSource);
    }
    const targetHigh = second & 0xffff | vlan << 16;
    if (first !== this.#targetLow || targetHigh !== this.#targetHigh) {
      this.#lookUp(first, targetHigh);
    }

    const link = this.#target;
    if (link === undefined) return this.#flood(frame, vlan, isTagged, (first & GROUP_BIT) !== 0);
    if (link === port) return this.#drop(Drop.SamePort);
    if (link.isolated && port.isolated) return this.#drop(Drop.Isolated);
    if (isTagged === (vlan !== link.vlan)) return this.#deliver(frame, link, isTagged);
    const copy = this.#retag(frame, vlan, isTagged);
    if (copy < 0) return this.#drop(Drop.BadOffload);
    this.#deliver(copy, link, !isTagged);
    this.#pool.abandon(copy);
  }

  /** False if this port may not use the address. */
  #learn(low: number, high: number): boolean {
    if (this.#pinnedHigh !== NOBODY) {
      if (low !== this.#pinnedLow || (high & 0xffff) !== this.#pinnedHigh) return false;
    } else if ((low & GROUP_BIT) !== 0) return false;
    else if (low !== 0 || (high & 0xffff) !== 0) {
      if (!this.port.context.table.learn(low, high, this.id)) return false;
      // The station that was looked up last may be this one, which has just moved.
      if (low === this.#targetLow) this.#targetHigh = NOBODY;
    }
    this.#sourceLow = low;
    this.#sourceHigh = high;
    return true;
  }

  #lookUp(low: number, high: number): void {
    const id = (low & GROUP_BIT) === 0 ? this.port.context.table.lookUp(low, high) : UNKNOWN;
    const link = id === UNKNOWN ? undefined : this.links.byId[id];
    this.#target = link !== undefined && link.carries[high >>> 16] === 1 ? link : undefined;
    this.#targetLow = low;
    this.#targetHigh = high;
  }

  #floodsTo(link: Egress, vlan: number, isGroup: boolean): boolean {
    return link.driver !== undefined && link !== this.port && link.carries[vlan] === 1 &&
      (isGroup || !link.isPinned) && !(link.isolated && this.port.isolated);
  }

  /** The frame is stored once, or twice if some receivers take it tagged and some not. */
  #flood(frame: number, vlan: number, isTagged: boolean, isGroup: boolean): void {
    const { all } = this.links;
    let reached = 0;
    let others = 0;
    for (let at = 0; at < all.length; at++) {
      if (!this.#floodsTo(all[at], vlan, isGroup)) continue;
      reached++;
      if (isTagged === (vlan !== all[at].vlan)) this.#deliver(frame, all[at], isTagged);
      else others++;
    }
    if (reached === 0) return this.#drop(Drop.NoDestination);
    this.#floodCopies += reached - 1;
    if (others === 0) return;

    const copy = this.#retag(frame, vlan, isTagged);
    for (let at = 0; at < all.length; at++) {
      if (!this.#floodsTo(all[at], vlan, isGroup) || isTagged === (vlan !== all[at].vlan)) continue;
      if (copy < 0) this.#drop(Drop.BadOffload);
      else this.#deliver(copy, all[at], !isTagged);
    }
    if (copy >= 0) this.#pool.abandon(copy);
  }

  /** A copy with the tag added or removed, examined in the frame's place; -1 if that fails. */
  #retag(frame: number, vlan: number, isTagged: boolean): number {
    const pool = this.#pool;
    const copy = isTagged ? copyUntagged(pool, frame) : copyTagged(pool, frame, vlan);
    if (this.#dispatcher.examine(copy, NET_HEADER)) return copy;
    pool.abandon(copy);
    return -1;
  }

  #deliver(frame: number, link: Egress, isTagged: boolean): void {
    const flow = this.#flows[link.id] ?? this.#openFlow(link);
    // The far end of a trunk would take a tag that is not ours for the frame's VLAN.
    if (link.isTrunk && !isTagged && this.#dispatcher.tagBytes >= VLAN_TAG) flow.drops[Drop.Vlan]++;
    else this.#dispatcher.deliver(frame, flow);
  }

  #openFlow(link: Egress): Flow {
    const flow = this.#flows[link.id] = new Flow(this.id, this.#pool, link);
    link.flows.set(this.id, flow);
    return flow;
  }

  #drop(reason: Drop): void {
    if (this.drops[reason]++ > 0) return;
    this.port.context.tell({ type: "first-drop", port: this.id, reason });
  }

  /** A link has gone, and its flow with it. */
  forgetLink(id: number): void {
    this.#flows[id] = this.#target = undefined;
  }

  close(): void {
    this.#pool.close();
  }
}
