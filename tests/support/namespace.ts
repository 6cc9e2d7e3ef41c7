/** Network namespaces that keep a test's traffic off the machine, and leave nothing behind. */

import { spawnSync } from "node:child_process";
import { findCommand, type Requirements, unmet } from "./requirements.ts";

const COMMAND_TIMEOUT_MS = 60_000;

/** What a test needs for namespaces with TAP interfaces, and for the given commands. */
export function namespacesAnd(...commands: string[]): Requirements {
  const needs = {
    root: true,
    commands: ["ip", "unshare", "nsenter", ...commands],
    files: ["/dev/net/tun"],
  };
  // Root in a container often lacks the right.
  const isRefused = unmet(needs).length === 0 && spawnSync("unshare", ["--net", "true"]).status;
  return { ...needs, missing: isRefused ? ["the right to make network namespaces"] : [] };
}

export interface Outcome {
  readonly success: boolean;
  readonly stdout: string;
  readonly stderr: string;
}

/** A command as its words, or as one line to be split at spaces. No shell sees it. */
export type Command = string | readonly string[];

/** A namespace has no name: it lasts as long as the processes in it. `await using` ends those. */
export class Namespace {
  /** Put before a command to run it in here. It adds no process in between. */
  readonly prefix: string[];
  /** What `ip link ... netns` takes. */
  readonly pid: number;
  readonly #holder: Deno.ChildProcess;
  readonly #children = new Map<Deno.ChildProcess, Promise<unknown>>();

  private constructor(holder: Deno.ChildProcess) {
    this.#holder = holder;
    this.pid = holder.pid;
    this.prefix = ["nsenter", `--net=/proc/${holder.pid}/ns/net`];
  }

  static async create(): Promise<Namespace> {
    // The holder ends with its input, so also when the test is killed.
    const holder = new Deno.Command("unshare", {
      args: ["--net", "sh", "-c", "echo && exec cat"],
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    const reader = holder.stdout.getReader();
    const { done } = await reader.read();
    await reader.cancel();
    if (done) throw new Error("Cannot make a network namespace");
    const namespace = new Namespace(holder);
    await namespace.run("ip link set lo up");
    return namespace;
  }

  /** Starts a command, which is killed with the namespace. The caller must read its output. */
  spawn(command: Command, options: Deno.CommandOptions = {}): Deno.ChildProcess {
    const [program, ...rest] = typeof command === "string" ? command.split(" ") : command;
    const child = new Deno.Command(this.prefix[0], {
      args: [...this.prefix.slice(1), findCommand(program) ?? program, ...rest],
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
      ...options,
    }).spawn();
    this.#children.set(child, child.status.then(() => this.#children.delete(child)));
    return child;
  }

  /** Runs a command that may fail. */
  async attempt(command: Command): Promise<Outcome> {
    const child = this.spawn(command);
    const timer = setTimeout(() => kill(child), COMMAND_TIMEOUT_MS);
    const [stdout, stderr, { success }] = await Promise.all([
      new Response(child.stdout).text(),
      new Response(child.stderr).text(),
      child.status,
    ]);
    clearTimeout(timer);
    return { success, stdout, stderr };
  }

  /** Runs commands in turn, which must succeed. Returns what the last one printed. */
  async run(...commands: Command[]): Promise<string> {
    let printed = "";
    for (const command of commands) {
      const { success, stdout, stderr } = await this.attempt(command);
      if (!success) throw new Error(`'${[command].flat().join(" ")}' failed: ${stderr}${stdout}`);
      printed = stdout;
    }
    return printed;
  }

  /** For interfaces made afterwards, which then send nothing of their own. */
  async disableIpv6(): Promise<void> {
    await this.run(["sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6 || true"]);
  }

  /** Gives an interface addresses such as "10.0.0.1/24", usable at once, and sets it up. */
  async configure(name: string, ...addresses: string[]): Promise<void> {
    for (const address of addresses) {
      await this.run(
        `ip address add ${address} dev ${name}${address.includes(":") ? " nodad" : ""}`,
      );
    }
    await this.run(`ip link set dev ${name} up`);
  }

  /** Takes an interface from another namespace, and configures it. */
  async adopt(name: string, from: Namespace, ...addresses: string[]): Promise<void> {
    await from.run(`ip link set dev ${name} netns ${this.pid}`);
    await this.configure(name, ...addresses);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const child of this.#children.keys()) kill(child);
    await Promise.all(this.#children.values());
    await this.#holder.stdin.close();
    await this.#holder.status;
  }
}

function kill(child: Deno.ChildProcess): void {
  try {
    child.kill("SIGKILL");
  } catch {
    // It has just ended by itself.
  }
}
