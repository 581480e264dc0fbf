# `read_nonmem()`: a control stream with its data and its results.

#' Read a NONMEM run
#' @param file String.
#' @param data NULL.
#' @export
read_nonmem <- function(file, data = NULL) {
  if (missing(file) || !is_string(file)) {
    abort("argument", "`file` must be the path of a control stream.")
  }
  problem <- first_problem(split_stream(suppressMessages(read_lines(file, NULL))))
  stream <- problem$stream
  data <- nonmem_data(stream, file, data)
  read <- nonmem_model(stream, data)
  run <- list(model = read$model, data = data, results = nonmem_results(stream, file, data))
  run <- c(run, list(file = file, stream = stream, notes = c(problem$notes, read$notes)))
  for (note in run$notes) {
    inform("nonmem", note)
  }
  structure(run, class = "latentfim_nonmem_run")
}

#' @export
as_latentfim.latentfim_nonmem_run <- function(x, ...) {
  check_no_dots(...)
  model <- check_model(x$model)
  estimates <- x$results$estimates
  free <- setdiff(model$parameters$name[is.na(model$parameters$fixed)], model$classes$vary)
  fit <- mixed_fit_at(model, x$data, theta = estimates[names(estimates) %in% free])
  fit$origin <- if (is.null(estimates)) "the stream's initial values" else "NONMEM's"
  fit <- with_perfect_rows(with_run(fit, x))
  raise(fit_findings(fit))
  fit
}
