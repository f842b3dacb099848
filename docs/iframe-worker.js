// Browsers start no worker from a file, and the search needs one. A hidden frame stands in for it.
// The theme sees this file's name, and so loads no such script from the network.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = Object.assign(document.createElement("iframe"), { hidden: true });
      document.body.append(this.frame);
      const scope = this.frame.contentWindow;
      scope.postMessage = (data) => this.onmessage?.({ data: structuredClone(data) });
      const script = scope.document.createElement("script");
      script.src = new URL(url, location.href);
      this.ready = new Promise((resolve) => (script.onload = () => resolve(scope)));
      script.onerror = (event) => this.onerror?.(event);
      scope.document.head.append(script);
    }

    postMessage(data) {
      this.ready.then((scope) => scope.onmessage({ data: scope.structuredClone(data) }));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
