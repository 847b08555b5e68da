// The product must run on Node 20, so those are the installed types. Scripts run on the Node 24 of
// the development dependencies, and this declares what they use beyond Node 20.
declare module 'fs' {
  function globSync(pattern: string, options?: { cwd?: string; exclude?: string[] }): string[];
}
