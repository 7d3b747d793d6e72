// Loads one part of the page again whenever its inputs change.

// Return a function that brings one part of the page up to date, and resolves when it is.
//
// `getInputs()` returns everything that the part depends on, as a JSON value. `load` fetches the
// part and shows it. Only one load runs at a time, so a drag through time asks only for the
// window that it has reached.
//
// `load` is passed a function, `abandonIfStale`. If the inputs have changed since the load began,
// that function returns true, and the load no longer counts as done, so it may stop early.
export function createLoader(getInputs, load) {
  let loadedKey = null;
  let running = null;
  const currentKey = () => JSON.stringify(getInputs());

  async function loadUntilCurrent() {
    while (loadedKey !== currentKey()) {
      const requestedKey = currentKey();
      loadedKey = null;
      let isAbandoned = false;
      const abandonIfStale = () => {
        if (requestedKey !== currentKey()) isAbandoned = true;
        return isAbandoned;
      };
      await load(abandonIfStale);
      if (!isAbandoned) loadedKey = requestedKey;
    }
  }

  return () => {
    running ??= loadUntilCurrent().finally(() => {
      running = null;
    });
    return running;
  };
}
