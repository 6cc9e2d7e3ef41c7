/**
 * The lengths of the packets that wait in each flow, for schedulers that must look before they send.
 *
 * @module
 */

import type { Flow } from "./contract.ts";

/**
 * The pool's initial size in packets. Full capacity would be megabytes to clear at each live
 * change.
 */
const FIRST_ROOM = 8192;

/** The cells of a chunk. All hold lengths but the last, which holds the place of the next chunk. */
const CHUNK = 16;
const LINK = CHUNK - 1;

/**
 * One first-in, first-out queue of positive integers for each flow.
 *
 * The queues are linked lists of chunks, in one pool that reuses the chunk freed last. So the memory
 * touched follows the backlog rather than the capacities, and a cache miss brings 15 lengths.
 * Nothing is allocated, except that a record backlog of over 8192 packets may double the pool.
 */
export class LengthQueues {
  /**
   * A (head, tail) for each flow, and then the chunks. A queue always ends in a length of 0, so
   * that an empty one is no special case.
   */
  private cells: Int32Array;
  /** The top of the stack of freed chunks, or 0. */
  private freed = 0;
  /** The first chunk that has never been used. */
  private untouched = 0;

  constructor(flows: readonly Pick<Flow, "capacity">[]) {
    const packets = flows.reduce((sum, flow) => sum + flow.capacity, 0);
    const count = flows.length;
    const first = CHUNK * Math.ceil(2 * count / CHUNK);
    // A queue may leave part of its first and of its last chunk unused.
    const chunks = 2 * count + Math.ceil(Math.min(packets, FIRST_ROOM) / LINK);
    this.cells = new Int32Array(first + CHUNK * chunks);
    for (let flow = 0; flow < count; flow++) {
      this.cells[2 * flow] = this.cells[2 * flow + 1] = first + CHUNK * flow;
    }
    this.untouched = first + CHUNK * count | 0;
  }

  /** Appends a length to a flow that is below its capacity. Returns whether the flow was empty. */
  push(flow: number, length: number): boolean {
    const tail = this.cells[2 * flow + 1];
    const blank = (tail + 1 & LINK) === LINK ? this.addChunk(tail + 1) : tail + 1;
    const cells = this.cells;
    cells[tail] = length;
    cells[blank] = 0;
    cells[2 * flow + 1] = blank;
    return cells[2 * flow] === tail;
  }

  /** The flow's oldest length, or 0 if it is empty. */
  peek(flow: number): number {
    return this.cells[this.cells[2 * flow]];
  }

  /** Removes the oldest length of a flow that is not empty. Returns what `peek` now would. */
  advance(flow: number): number {
    const cells = this.cells;
    let next = cells[2 * flow] + 1;
    if ((next & LINK) === LINK) {
      const link = next;
      next = cells[link];
      cells[link] = this.freed;
      this.freed = link - LINK;
    }
    cells[2 * flow] = next;
    return cells[next];
  }

  /** Takes a chunk, and writes its place to the cell `link`. */
  private addChunk(link: number): number {
    let chunk = this.freed;
    if (chunk !== 0) this.freed = this.cells[chunk + LINK];
    else {
      if (this.untouched === this.cells.length) this.grow();
      chunk = this.untouched;
      this.untouched += CHUNK;
    }
    return this.cells[link] = chunk;
  }

  private grow(): void {
    const cells = new Int32Array(2 * this.cells.length);
    cells.set(this.cells);
    this.cells = cells;
  }
}
