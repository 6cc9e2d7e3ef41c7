/**
 * Seeded scenarios, from ordinary traffic to the worst cases for schedulers.
 *
 * @module
 */

import type { Algorithm, Flow, Link } from "../../../plugins/contract.ts";
import { MAX_LENGTH } from "../../common/limits.ts";
import { attempt } from "../../plugin_host/timeout.ts";
import { guaranteedShares } from "../fluid.ts";
import { Random } from "../random.ts";
import { IdealLink } from "./replay.ts";
import type { Arrival, Scenario } from "./scenario.ts";

/** About how many packets a hostile scenario offers. */
const PACKETS = 1500;

type Pattern = (random: Random, link: Link, algorithm: Algorithm) => Arrival[];

/** A random link. Its flows are drawn from a few random kinds, so that some are identical. */
function randomLink(random: Random): Link {
  const extreme = random.fraction() < 0.5;
  const kinds = Array.from({ length: random.anyMagnitude(1, 24) }, (): Flow => ({
    weight: extreme
      ? random.pick([1, 10000, random.anyMagnitude(1, 10000)])
      : random.anyMagnitude(1, 50),
    maxLength: extreme
      ? random.pick([14, MAX_LENGTH, random.anyMagnitude(14, MAX_LENGTH)])
      : random.pick([1518, 1518, 1518, 9018, random.between(1000, 2100)]),
    capacity: random.pick([1, 3, 64, 1024, 1024]),
    priority: random.between(0, 7),
  }));
  // The first kind occurs once, so that it can hold most of the link.
  const others = kinds.length > 1 ? kinds.slice(1) : kinds;
  const count = random.anyMagnitude(1, 200) - 1;
  const flows = [kinds[0], ...Array.from({ length: count }, () => random.pick(others))];
  return { flows, options: {} };
}

/** A random packet length, biased towards the flow's least and greatest. */
function randomLength(random: Random, { maxLength }: Flow): number {
  return random.pick([1, maxLength, maxLength, random.between(1, maxLength)]);
}

/** Bursts from flows taken at random, at about the link's rate. */
function bursts(random: Random, { flows }: Link): Arrival[] {
  const arrivals: Arrival[] = [];
  const load = random.pick([0.7, 1, 1.5]);
  for (let time = 0; arrivals.length < PACKETS;) {
    const flow = random.pick([0, random.between(0, flows.length - 1)]);
    let bytes = 0;
    for (let left = random.anyMagnitude(1, 40); left > 0; left--) {
      const length = randomLength(random, flows[flow]);
      arrivals.push({ time, flow, length });
      bytes += length;
    }
    time += Math.floor(2 * random.fraction() * bytes / load);
  }
  return arrivals;
}

/** Every flow sends at exactly its share, so none of the link is spare. */
function fullLoad(random: Random, link: Link): Arrival[] {
  const shares = guaranteedShares(link);
  const rate = link.flows.reduce((sum, { maxLength }, flow) => sum + shares[flow] / maxLength, 0);
  const end = PACKETS / 2 / rate;
  return link.flows.flatMap((spec, flow) => {
    const arrivals: Arrival[] = [];
    let time = random.pick([0, random.fraction() * end / 2]);
    while (time < end) {
      const length = randomLength(random, spec);
      arrivals.push({ time: Math.floor(time), flow, length });
      time += length / shares[flow];
    }
    return arrivals;
  }).sort((a, b) => a.time - b.time);
}

/** Repeated bursts in which all flows send their largest packets at once, flow 0 last. */
function stampedes(random: Random, { flows }: Link): Arrival[] {
  const arrivals: Arrival[] = [];
  for (let time = 0; arrivals.length < PACKETS;) {
    const depth = random.anyMagnitude(1, 12);
    let bytes = 0;
    for (let flow = flows.length - 1; flow >= 0; flow--) {
      const length = flows[flow].maxLength;
      for (let i = 0; i < depth; i++) arrivals.push({ time, flow, length });
      bytes += depth * length;
    }
    time += Math.floor(bytes * 1.5 * random.fraction());
  }
  return arrivals;
}

/**
 * An adaptive pattern, which runs the scheduler as it goes. It lets one flow get ahead of its
 * share. Just as that flow is served, it gives it a few more packets and makes all the others
 * greedy.
 */
function ambushes(random: Random, link: Link, algorithm: Algorithm): Arrival[] {
  const { flows } = link;
  const arrivals: Arrival[] = [];
  // If the arrivals so far make the scheduler throw or hang, a check will report it.
  attempt(() => {
    const ideal = new IdealLink(algorithm, link);
    const offer = (flow: number, length = flows[flow].maxLength) => {
      // Arrive one byte-time after the last decision, just too late for it.
      const time = ideal.time + 1 - (ideal.departures.at(-1)?.length ?? 1);
      arrivals.push({ time, flow, length });
      ideal.offer({ time, flow, length });
    };
    while (arrivals.length < PACKETS && !ideal.violation) {
      const victim = random.pick([0, random.between(0, flows.length - 1)]);
      const offerSome = () => {
        for (let i = random.between(1, 3); i > 0; i--) {
          offer(victim, randomLength(random, flows[victim]));
        }
      };
      offerSome();
      while (ideal.queued > 0 && ideal.send());
      offerSome();
      let waiting = ideal.queued;
      for (let flow = 0; flow < flows.length; flow++) if (flow !== victim) offer(flow);
      while (waiting > 0 && arrivals.length < 2 * PACKETS) {
        const sent = ideal.send();
        if (sent === undefined) break;
        if (sent.flow === victim) waiting--;
        else offer(sent.flow);
      }
      while (ideal.queued > 0 && ideal.send());
    }
  });
  return arrivals;
}

const PATTERNS: readonly Pattern[] = [bursts, fullLoad, stampedes, ambushes];

/** A scenario for `checkContract` and `checkDelay`. Successive seeds take the patterns in turn. */
export function hostileScenario(algorithm: Algorithm, seed: number, given?: Link): Scenario {
  const random = new Random(seed);
  const link = given ?? randomLink(random);
  const pattern = PATTERNS[seed % PATTERNS.length];
  const arrivals = pattern(random, link, algorithm);
  return { name: `${pattern.name}, seed ${seed}`, link, arrivals };
}

/**
 * A scenario for `checkShares`. A few flows are greedy; some of those send one early packet and
 * then nothing until half-way. A few flows send little, and the rest are idle.
 */
export function sharingScenario(seed: number, maxLength = 1518, packets = 3000): Scenario {
  const random = new Random(seed);
  const weights = Array.from({ length: 3 }, () => random.between(2, 9));
  const flows = Array.from(
    { length: random.between(8, 40) },
    (): Flow => ({ weight: random.pick(weights), maxLength, capacity: 64, priority: 0 }),
  );
  const end = packets * maxLength;
  const arrivals: Arrival[] = [];
  const idle = flows.map((_, flow) => flow);
  const greedy = random.between(2, 5);
  const busy = greedy + random.between(0, 3);
  for (let rank = 0; rank < busy; rank++) {
    const [flow] = idle.splice(random.between(0, idle.length - 1), 1);
    const load = rank < greedy ? 1.2 : 0.01;
    const shortest = random.pick([60, 700, maxLength]);
    let time = rank === 0 ? 0 : random.pick([0, 0, end / 2]);
    if (time > 0) arrivals.push({ time: 0, flow, length: shortest });
    while (time < end) {
      const length = random.between(shortest, maxLength);
      arrivals.push({ time: Math.floor(time), flow, length });
      time += length / load;
    }
  }
  arrivals.sort((a, b) => a.time - b.time);
  return { name: `sharing, seed ${seed}`, link: { flows, options: {} }, arrivals };
}

/**
 * A scenario long enough to overflow a 16-bit count of packets, or a 32-bit count of a flow's
 * bytes.
 */
export function longScenario(seed: number): Scenario {
  const scenario = sharingScenario(seed, MAX_LENGTH, 150_000);
  return { ...scenario, name: `long run, seed ${seed}`, patience: 30_000 };
}

/** A hostile scenario on a link of thousands of flows. */
export function crowdedScenario(algorithm: Algorithm, seed: number): Scenario {
  const flows = Array.from({ length: 4096 }, (_, flow): Flow => (
    { weight: 1 + flow % 10, maxLength: 1518, capacity: 16, priority: flow % 8 }
  ));
  const { name, link, arrivals } = hostileScenario(algorithm, seed, { flows, options: {} });
  return { name: `crowded ${name}`, link, arrivals, patience: 30_000 };
}
