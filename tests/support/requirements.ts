/** Tests that need root, a package or a device: skipped with the reason for users, failed in CI. */

import { existsSync } from "node:fs";
import { join } from "node:path";

export interface Requirements {
  readonly root?: boolean;
  readonly commands?: readonly string[];
  readonly files?: readonly string[];
  /** What some other check has found to be missing. */
  readonly missing?: readonly string[];
}

/** The path of a program, which may be in a folder that only root's PATH lists. */
export function findCommand(command: string): string | undefined {
  const folders = [...(Deno.env.get("PATH") ?? "").split(":"), "/usr/sbin", "/sbin"];
  return folders.map((folder) => join(folder, command)).find((path) => existsSync(path));
}

/** The names of what this machine lacks. */
export function unmet({ root, commands = [], files = [], missing = [] }: Requirements): string[] {
  return [
    ...(root && Deno.uid() !== 0 ? ["root"] : []),
    ...commands.filter((command) => !findCommand(command)),
    ...files.filter((file) => !existsSync(file)),
    ...missing,
  ];
}

export function testNeeding(
  requirements: Requirements,
  name: string,
  fn: (context: Deno.TestContext) => void | Promise<void>,
): void {
  const lacking = unmet(requirements).join(", ");
  if (lacking === "") Deno.test(name, fn);
  else if (!Deno.env.get("CI")) Deno.test.ignore(`${name} (needs ${lacking})`, fn);
  else {
    Deno.test(name, () => {
      throw new Error(`CI may not skip this test, which needs ${lacking}`);
    });
  }
}
