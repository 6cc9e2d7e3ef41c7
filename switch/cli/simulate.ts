/** `mysched simulate`: its flags, and how they are read. */

import { Command } from "commander";
import { quote, suggest, UsageError, withContext } from "../common/errors.ts";
import { MAX_LENGTH } from "../common/limits.ts";
import {
  durationFrom,
  integerFrom,
  isMac,
  orNone,
  parseDuration,
  parseOnOff,
  type Parser,
  parseRate,
} from "../common/units.ts";
import { flowOptionsIn, isFlowOption } from "../config/flow_options.ts";
import { readKeys, splitAtCommas, splitSettings } from "../config/keys.ts";
import { QUEUE_KEYS, queueSettings } from "../config/queue.ts";
import {
  ENTITLEMENT_KEYS,
  parseTenant,
  parseTenantName,
  type TenantSpec,
} from "../config/tenants.ts";
import { checkFlow, type FlowSpec, FULL_FRAME } from "../tools/simulator/flow_spec.ts";
import type { QdiscChoice } from "../tools/simulator/queue.ts";
import { MAX_DAYS } from "../tools/simulator/traffic.ts";
import { type AlgorithmChoice, parseAlgorithms, seedFlag } from "./algorithm_flags.ts";
import type { SimulateFlags } from "./simulate_run.ts";

function parseSize(text: string): [number, number] {
  const [least, most = least, ...more] = text.split("-").map(integerFrom(14, MAX_LENGTH));
  if (least <= most && more.length === 0) return [least, most];
  throw new UsageError(`${quote(text)} is not a range: write it like 60-1514`);
}

const FLOW_KEYS: Record<Exclude<keyof FlowSpec, "name" | "flowOptions">, Parser<unknown>> = {
  ...ENTITLEMENT_KEYS,
  tenant: orNone(parseTenantName),
  queue: integerFrom(1, 8192),
  count: integerFrom(1, 10000),
  size: parseSize,
  load: parseRate,
  burst: integerFrom(1, 65536),
  tcp: integerFrom(1, 10000),
  rtt: durationFrom("1us", "10s"),
  ecn: parseOnOff,
  ping: durationFrom("1us", "60s"),
};

function addFlow(text: string, earlier: readonly FlowSpec[] = []): FlowSpec[] {
  return withContext(`Flow ${quote(text)}`, () => {
    const parts = splitAtCommas(text);
    const head = parts[0].includes("=") ? undefined : parts.shift();
    const { name: given = head, ...keys } = splitSettings(parts);
    const written = given || `flow${earlier.length + 1}`;
    const name = isMac(written) ? written.toLowerCase().replaceAll("-", ":") : written;
    if (earlier.some((flow) => flow.name === name)) {
      throw new UsageError("another flow has that name: choose a different one");
    }
    const settings = Object.entries(keys).filter(([key]) => !isFlowOption(key)).map(
      ([key, value]) => {
        if (!Object.hasOwn(FLOW_KEYS, key)) {
          throw new UsageError(
            `it has no key ${quote(key)}: ${suggest(key, Object.keys(FLOW_KEYS))}`,
          );
        }
        return [key, withContext(key, () => FLOW_KEYS[key as keyof typeof FLOW_KEYS](value))];
      },
    );
    const spec: FlowSpec = {
      name,
      ...Object.fromEntries(settings),
      flowOptions: flowOptionsIn(keys),
    };
    checkFlow(spec);
    return [...earlier, spec];
  });
}

function addTenant(text: string, earlier: readonly TenantSpec[] = []): TenantSpec[] {
  return [...earlier, parseTenant(text)];
}

function parseQdisc([name, ...settings]: readonly string[]): QdiscChoice {
  const qdisc = QUEUE_KEYS.qdisc(name);
  if (qdisc === "fifo" && settings.length > 0) {
    throw new UsageError(`fifo has no settings: remove ${quote(settings[0])}`);
  }
  const { target, interval, ecn } = QUEUE_KEYS;
  const given = readKeys(qdisc, splitSettings(settings), { target, interval, ecn });
  // Refuses settings that contradict each other, which does not depend on the link.
  queueSettings(given, Infinity, FULL_FRAME);
  return { label: [qdisc, ...settings].join(), qdisc, ...given };
}

/** Reads a list such as `fifo,fq_codel,target=2ms`. A setting belongs to the name before it. */
function addQdiscs(text: string, earlier: readonly QdiscChoice[] = []): QdiscChoice[] {
  return withContext("--qdisc", () => {
    const groups: string[][] = [];
    for (const part of splitAtCommas(text)) {
      if (!part.includes("=")) groups.push([part]);
      else if (groups.length > 0) groups.at(-1)!.push(part);
      else throw new UsageError(`${quote(part)} is misplaced: write it like fq_codel,target=2ms`);
    }
    return [...earlier, ...groups.map(parseQdisc)];
  });
}

function addAlgorithms(text: string, earlier: readonly AlgorithmChoice[] = []): AlgorithmChoice[] {
  return [...earlier, ...parseAlgorithms(text)];
}

function parseRunTime(text: string): number {
  const seconds = withContext("--duration", () => parseDuration(text));
  if (seconds >= 1e-9 && seconds <= MAX_DAYS * 86400) return seconds;
  throw new UsageError(`--duration: give a time from 1ns to ${MAX_DAYS} days, not ${quote(text)}`);
}

const EXAMPLES = `
A flow is NAME[,key=value]... Keys: weight, priority, queue, count (of flows that are alike),
size (1514, or a range like 60-1514), load (a rate), burst, tcp (a number of connections), rtt,
ecn, ping (an interval), flow.KEY (for a timed algorithm). A flow with neither load nor tcp is
greedy. As a port does, it also takes limit, packet-limit, floor and tenant.

Examples:
  mysched simulate --flow voice,weight=24,size=200,load=10mbit --flow bulk,count=24 --svg out.svg
  mysched simulate --qdisc fifo,fq_codel --flow vm,tcp=4,ping=10ms --rate 20mbit --duration 10s
  mysched simulate --tenant acme,limit=400mbit --flow web,tenant=acme,count=8 --flow db,floor=700mbit
  mysched simulate --algorithm drr,./mine.ts --pcap office.pcapng --rate 20mbit`;

export function simulateCommand(): Command {
  return new Command("simulate")
    .description("compare algorithms on one link, with the real arbiter on simulated time")
    .option(
      "--algorithm <list>",
      "names or paths, each with any ,option.KEY=VALUE (default: drr,qfq,qfq+,wf2q+)",
      addAlgorithms,
    )
    .option(
      "--qdisc <list>",
      "fifo, or fq_codel with any ,target=TIME ,interval=TIME ,ecn=off (default: fifo)",
      addQdiscs,
    )
    .option("--flow <flow>", "a sender; may be repeated (default: the first example)", addFlow)
    .option("--tenant <spec>", "NAME[,weight=N][,limit=RATE][,floor=RATE]; repeatable", addTenant)
    .option(
      "--pcap <file>",
      "play a pcap or pcapng file (- for standard input), a flow for each source",
    )
    .option(
      "--mtu <bytes>",
      "cut a capture's offloaded frames to this (default: as its handshakes say, or 1500)",
      (text: string) => withContext("--mtu", () => integerFrom(68, 65536)(text)),
    )
    .option(
      "--rate <rate>",
      "of the link (default: 1gbit)",
      (text: string) => withContext("--rate", () => parseRate(text)),
    )
    .option("--duration <time>", "simulated time (default: 1s, or the whole file)", parseRunTime)
    .addOption(seedFlag())
    .option("--json", "print the results as JSON")
    .option("--svg <file>", "draw the order of service and the delays")
    .addHelpText("after", EXAMPLES)
    .action(async (flags: SimulateFlags) => {
      await (await import("./simulate_run.ts")).simulate(flags);
    });
}
