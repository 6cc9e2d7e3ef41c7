/** `mysched run`: the switch in the foreground, until a signal stops it. */

import { Command } from "commander";
import { once } from "node:events";
import { loadLibrary } from "../../ffi/library.ts";
import { Recorder } from "../api/recorder.ts";
import { answer } from "../api/routes.ts";
import { defaultControlSocket, serveOnSocket } from "../api/socket.ts";
import { WebServer } from "../api/web_server.ts";
import { within } from "../common/deadline.ts";
import { Failure, messageOf, printable, quote, withContext } from "../common/errors.ts";
import { logLine, printLine } from "../common/output.ts";
import { resolvePath } from "../common/paths.ts";
import { holdSources } from "../common/sources.ts";
import { parseClass } from "../config/classes.ts";
import { type Config, readConfig } from "../config/file.ts";
import {
  type Declared,
  give,
  type GivenSettings,
  joinDeclared,
  type ListenAddress,
  NOTHING_DECLARED,
  type SwitchKey,
  withDefaults,
} from "../config/settings.ts";
import { parseSpec } from "../config/spec.ts";
import { parseTenant } from "../config/tenants.ts";
import { checkDeclared, checkListable, DisruptiveFailure } from "../control/change.ts";
import { Controller } from "../control/controller.ts";
import { reload } from "../control/reload.ts";
import { describeChanges, planRestart, type Restart } from "../control/restart.ts";
import { StateFile } from "../control/state_file.ts";
import { isAbandoned } from "../ports/registry.ts";
import { loadPage } from "./load_page.ts";
import { importFor } from "./packages.ts";
import { howToAttach } from "./port_show.ts";
import { SHED_AFTER_MS, shedMemory } from "./shed_memory.ts";
import { onStopSignal } from "./signals.ts";
import { formatTotals } from "./status_view.ts";
import { notifySystemd } from "./systemd.ts";
import { userFolder } from "./terminal.ts";

const FLAGS: Record<SwitchKey, readonly [value: string, help: string]> = {
  "algorithm": ["name|path", "for the links that name none (default: qfq+)"],
  "control": ["socket", "where the commands reach this switch"],
  "state": ["file", "keep what commands change here, for the next start"],
  "threads": ["n", "how many threads move frames (default: 1)"],
  "arbiter": ["auto|inline|thread", "where the arbiter runs (default: auto)"],
  "cpus": ["list", "pin the port threads, then the arbiter's: 2,3,4"],
  "metrics": ["host:port", "serve metrics and a live page; :9469 is loopback"],
  "scan-interval": ["time", "between the arbiter's scans (default: 1us)"],
  "drain-interval": ["time", "between a thread's looks at its grants (default: 1us)"],
  "ageing": ["time", "until a silent address is forgotten (default: 5min)"],
};

/** How long a slow download of Plot may put off the line that says "ready". */
const PAGE_TIMEOUT_MS = 5000;

/** The SPECs that flags have given. */
type DeclaredTexts = Record<keyof Declared, string[]>;

function log(line: string): void {
  logLine(printable(line));
}

function print(lines: readonly string[]): void {
  printLine(lines.map(printable).join("\n"));
}

export function runCommand(): Command {
  const flags: GivenSettings = {};
  const texts: DeclaredTexts = { ports: [], classes: [], tenants: [] };
  const command = new Command("run")
    .description("run a switch (the default command)")
    .option("--config <file>", "read settings and ports from TOML; SIGHUP reads it again")
    .option("--port <spec>", "KIND:ADDRESS[,key=value]...; give one for each port", (spec) => {
      texts.ports.push(spec);
    })
    .option("--class <spec>", "NAME,MATCH...[,weight=N][,priority=N]; may be repeated", (spec) => {
      texts.classes.push(spec);
    })
    .option("--tenant <spec>", "NAME[,weight=N][,limit=RATE][,floor=RATE]; repeatable", (spec) => {
      texts.tenants.push(spec);
    });
  for (const [key, [value, help]] of Object.entries(FLAGS)) {
    command.option(`--${key} <${value}>`, help, (text) => {
      withContext(`--${key}`, () => give(flags, key as SwitchKey, text, userFolder()));
    });
  }
  return command.action(({ config }: { config?: string }) => {
    return run(flags, texts, config === undefined ? undefined : resolvePath(userFolder(), config));
  });
}

async function run(flags: GivenSettings, texts: DeclaredTexts, configPath?: string): Promise<void> {
  const flagged = {
    ports: texts.ports.map((text) => parseSpec(text, userFolder())),
    classes: texts.classes.map(parseClass),
    tenants: texts.tenants.map(parseTenant),
  };
  const config = configPath ? await readConfig(configPath) : { given: {}, ...NOTHING_DECLARED };
  const given = { ...config.given, ...flags };

  holdSources();
  // Load before catching signals, so that Ctrl-C still works while cargo builds the library.
  loadLibrary();

  await using cleanUp = new AsyncDisposableStack();
  const store = given.state === undefined
    ? undefined
    : cleanUp.use(new StateFile(given.state, flagged, configPath ? config : undefined));
  const declared = joinDeclared(config, flagged);
  const restart = store && restartFrom(store);
  const started = Promise.withResolvers<Controller>();
  const stop = new AbortController();
  const stopAsked = once(stop.signal, "abort");
  onStopSignal(() => stop.abort());
  let inForce = config;
  const onHangUp = configPath
    ? reloader(started.promise, configPath, config, flags, (next) => inForce = next)
    : () => stop.abort();
  Deno.addSignalListener("SIGHUP", onHangUp);

  const control = await listen(given.control, started.promise, cleanUp);
  const web = given.metrics && await listenForMetrics(given.metrics, started.promise, cleanUp);
  const settings = withDefaults(given, withoutAbandoned(restart ?? declared));
  const persistence = store && { store, returning: restart?.returning };
  const controller = await Controller.start(settings, log, stop.signal, persistence).catch(
    (error) => {
      if (error !== stop.signal.reason) throw error;
    },
  );
  if (!controller) return;
  started.resolve(controller);
  if (web) await Promise.race([stopAsked, addPage(web, controller, cleanUp)]);
  announce(controller, control);
  notifySystemd("READY=1", log);
  cleanUp.adopt(setTimeout(shedMemory, SHED_AFTER_MS), clearTimeout);
  await Promise.race([stopAsked, controller.closed]);
  notifySystemd("STOPPING=1", log);
  const nextStart = withoutAbandoned(joinDeclared(inForce, flagged));
  const lost = store ? "" : describeChanges(nextStart, controller.running);
  if (lost) print([`Without --state, the next start will not have these changes: ${lost}`]);
  print(formatTotals(await controller.stop()));
}

/** Undefined if there is no state yet. Says how the switch will differ from what is declared. */
function restartFrom({ saved, declared, path }: StateFile): Restart | undefined {
  if (saved === undefined) return undefined;
  checkDeclared(declared);
  const restart = planRestart(saved, declared);
  const coming = withoutAbandoned(restart);
  withContext(`With the changes that are kept in ${quote(path)}`, () => checkListable(coming));
  const kept = describeChanges(withoutAbandoned(declared), coming);
  const edited = describeChanges(saved.running, restart);
  if (kept) print([`Kept from ${quote(path)}: ${kept}`]);
  if (edited) print([`Edited in the configuration or the flags since the last run: ${edited}`]);
  return restart;
}

function withoutAbandoned<T extends Declared>(declared: T): T {
  return { ...declared, ports: declared.ports.filter((spec) => !isAbandoned(spec)) };
}

/**
 * Opens the control socket. Failing is fatal only if it was `asked` for, so that a second switch
 * can run without the default one.
 */
async function listen(
  asked: string | undefined,
  controller: Promise<Controller>,
  cleanUp: AsyncDisposableStack,
): Promise<string | undefined> {
  const path = asked ?? defaultControlSocket();
  try {
    const server = await serveOnSocket(path, (request) => answer(controller, request));
    cleanUp.defer(() => server.close());
    return path;
  } catch (error) {
    if (asked !== undefined || !(error instanceof Failure)) throw error;
    controller.then(() => log(`${error.message}. No command can reach this switch.`));
  }
}

async function listenForMetrics(
  address: ListenAddress,
  controller: Promise<Controller>,
  cleanUp: AsyncDisposableStack,
): Promise<WebServer> {
  const { scraperOf } = await importFor("--metrics", import("../api/metrics.ts"));
  const server = cleanUp.use(new WebServer(address, "--metrics"));
  server.scrape = scraperOf(async () => (await controller).status());
  print([`Metrics are at ${server.url}metrics`]);
  return server;
}

/** Failing is not fatal: a machine that is offline may have the metrics' packages, but not Plot. */
async function addPage(
  server: WebServer,
  controller: Controller,
  cleanUp: AsyncDisposableStack,
): Promise<void> {
  const recorder = cleanUp.use(new Recorder(controller));
  server.page = loadPage(recorder);
  await within(
    PAGE_TIMEOUT_MS,
    server.page.then(
      () => print([`The live page is at ${server.url}`]),
      (error) => log(`${messageOf(error)}. The metrics are served without the page.`),
    ),
  );
}

function announce({ portManager: { ports } }: Controller, control: string | undefined): void {
  for (const { spec, device } of ports) {
    const lines = howToAttach({ ...spec, peer: device.peer?.(spec) });
    if (lines.length > 0) print(lines);
  }
  const count = `${ports.length} ${ports.length === 1 ? "port" : "ports"}`;
  const hint = ports.length === 0 ? "; add one with 'mysched port add SPEC'" : "";
  print([`mysched is ready with ${count}${control ? `, control socket ${control}` : ""}${hint}`]);
}

function reloader(
  controller: Promise<Controller>,
  path: string,
  first: Config,
  flags: GivenSettings,
  onApplied: (config: Config) => void,
): () => void {
  let applied = Promise.resolve(first);
  return () => {
    applied = applied.then(async (old) => {
      try {
        const next = await readConfig(path);
        log(`Reloaded ${quote(path)}: ${await reload(await controller, old, next, flags)}`);
        onApplied(next);
        return next;
      } catch (error) {
        const outcome = error instanceof DisruptiveFailure ? "" : ", and changed nothing";
        log(`Did not reload ${quote(path)}${outcome}: ${messageOf(error)}`);
        return old;
      }
    });
  };
}
