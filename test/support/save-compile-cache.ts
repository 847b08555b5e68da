// Runs before each test file. Node saves its compile cache when it exits, but vitest ends its
// workers with a signal, so each would strip the types of the same modules again.
import { flushCompileCache } from 'node:module';
import { afterAll } from 'vitest';

afterAll(() => flushCompileCache());
