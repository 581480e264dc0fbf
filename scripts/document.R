# Regenerates NAMESPACE and man/ from the roxygen comments, without compiling anything.
roxygen2::roxygenise(load_code = function(path) {
  code <- new.env(parent = globalenv())
  for (file in list.files(file.path(path, "R"), full.names = TRUE)) {
    sys.source(file, code)
  }
  code
})
