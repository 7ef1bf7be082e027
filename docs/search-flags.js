// The search takes a leading "-" for "without", so a flag such as --gap would find nothing.
const query = document.querySelector("[data-md-component=search-query]");
query.addEventListener("input", () => {
  const plain = query.value.replace(/(^|\s)--(?=\w)/g, "$1");
  if (plain !== query.value) query.value = plain;
});
