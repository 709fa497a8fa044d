// Sends the chosen recording as a request's body. Only XMLHttpRequest reports an upload's progress.

const form = document.getElementById("upload");
const [chooser, bar, problem, button] = ["[type=file]", "progress", ".form-error", "button"].map(
  (selector) => form.querySelector(selector),
);
const warnOnLeaving = (event) => event.preventDefault();

function showProblem({ cause, remedy }) {
  problem.textContent = `${cause}. ${remedy}`;
  problem.hidden = false;
}

function setBusy(busy) {
  button.disabled = busy;
  bar.hidden = !busy;
  bar.value = 0;
  window[busy ? "addEventListener" : "removeEventListener"]("beforeunload", warnOnLeaving);
}

function send(file) {
  const fields = [...new FormData(form)].filter(([, value]) => value !== "");
  const query = new URLSearchParams([...fields, ["file_name", file.name.slice(-200)]]);
  const request = new XMLHttpRequest();
  request.open("POST", `${form.getAttribute("action")}?${query}`);
  request.responseType = "json";
  request.setRequestHeader("Content-Type", "application/octet-stream");
  request.setRequestHeader("X-CSRF-Token", document.querySelector("meta[name=csrf-token]").content);
  request.upload.onprogress = ({ loaded, total }) => (bar.value = loaded / total);
  request.onloadend = () => {
    setBusy(false);
    if (request.status !== 202) {
      const lost = { cause: "The upload did not finish", remedy: "Check the connection and try again." };
      return showProblem(request.response?.cause ? request.response : lost);
    }
    sessionStorage.setItem("toast", "Uploaded");
    form.reset();
    location.reload();
  };
  setBusy(true);
  request.send(file);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  problem.hidden = true;
  const [file] = chooser.files;
  if (file.size <= Number(form.dataset.maxBytes)) return send(file);
  showProblem({
    cause: `The file is larger than the limit of ${form.dataset.maxBytes / 2 ** 30} GiB`,
    remedy: "Compress it with gzip or zip, or upload the device’s own file.",
  });
});
