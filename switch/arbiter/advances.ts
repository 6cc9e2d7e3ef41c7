/**
 * Lets a scheduler's members be served out of turn, by their floors. Such service is an advance: a
 * member's next turns repay it, and send nothing. So a member gets its floor or its share by
 * weight, whichever is more, and never their sum.
 *
 * A packet cannot be taken out of a scheduler. So for a member with a floor, the scheduler holds two
 * turns of a likely length, and not its real packets. The differences are carried as credit.
 *
 * @module
 */

import type { Scheduler } from "../../plugins/contract.ts";
import { ContractViolation } from "./snapshot.ts";
import { type Level, mostAdvances, sum, WINDOW } from "./tree.ts";

/** A level's scheduler, with {@link Advances} if any of its members has a floor. */
export function schedulerOf(level: Level): Scheduler {
  const scheduler = level.algorithm.create(level.link);
  return sum(level.floors) > 0 ? new Advances(scheduler, level) : scheduler;
}

class Member {
  /** Its real packets. */
  backlog = 0;
  latestLength = 0;
  /** How many turns the scheduler holds for it, and their lengths. */
  turns = 0;
  firstTurn = 0;
  secondTurn = 0;
  /** Bytes of turns that it has not used; negative for an advance. */
  credit = -0;
  readonly mostAdvance: number = -0;

  constructor(mostAdvance: number) {
    this.mostAdvance = mostAdvance;
  }
}

export class Advances implements Scheduler {
  readonly #scheduler: Scheduler;
  /** Undefined for those that have no floor. */
  readonly #members: (Member | undefined)[];
  /** The member that has credit left from its turn, or -1. */
  #current = -1;
  #backlog = 0;

  constructor(scheduler: Scheduler, level: Level) {
    this.#scheduler = scheduler;
    this.#members = mostAdvances(level).map((most) => most > 0 ? new Member(most) : undefined);
  }

  enqueue(index: number, length: number): void {
    const member = this.#members[index];
    const wasIdle = this.#backlog++ === 0;
    if (member === undefined) return this.#scheduler.enqueue(index, length);
    // What it sent while nobody else was waiting need not be repaid.
    if (wasIdle) member.credit = 0;
    if (member.backlog++ === 0) member.latestLength = length;
    this.#addTurns(index, member);
  }

  /** Follow with {@link departed}. */
  dequeue(): number {
    while (this.#current < 0) {
      const index = this.#scheduler.dequeue();
      const member = this.#members[index];
      if (member === undefined) return index;
      if (member.turns-- === 0) {
        throw new ContractViolation(`dequeue returned flow ${index}, which is empty`);
      }
      member.credit += member.firstTurn;
      member.firstTurn = member.secondTurn;
      this.#follow(index, member);
    }
    return this.#current;
  }

  /** Counts a packet that has left, in its turn or not. */
  departed(index: number, length: number): void {
    const member = this.#members[index];
    this.#backlog--;
    if (member === undefined) return;
    member.backlog--;
    member.latestLength = length;
    member.credit = Math.max(member.credit - length, -member.mostAdvance);
    this.#follow(index, member);
  }

  #follow(index: number, member: Member): void {
    if (member.backlog === 0) member.credit = Math.min(member.credit, 0);
    if (member.credit > 0) this.#current = index;
    else {
      if (this.#current === index) this.#current = -1;
      this.#addTurns(index, member);
    }
  }

  #addTurns(index: number, member: Member): void {
    for (; member.turns < Math.min(WINDOW, member.backlog); member.turns++) {
      if (member.turns === 0) member.firstTurn = member.latestLength;
      else member.secondTurn = member.latestLength;
      this.#scheduler.enqueue(index, member.latestLength);
    }
  }
}
