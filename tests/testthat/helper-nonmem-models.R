# A run of our own: the records of a stream, joined to a data frame whose names are its items.
run_of <- function(data, ...) {
  file <- tempfile(fileext = ".mod")
  on.exit(unlink(file))
  items <- paste("$INPUT", paste(names(data), collapse = " "))
  writeLines(c("$PROBLEM test", items, "$DATA none.csv", ...), file)
  suppressMessages(read_nonmem(file, data = data))
}

# A run's typical predictions for its observations, at the initial values.
typical <- function(run) {
  problem <- suppressMessages(latentfim:::bind_data(run$model, run$data))
  table <- run$model$parameters
  theta <- c(run$model$fixed, stats::setNames(table$start, table$name))[problem$parameters$term]
  latentfim:::predict_rows(problem, theta)$mean[problem$records$observed]
}

# A run's exact log-likelihood at its initial values.
initial_log_likelihood <- function(run) c(logLik(suppressWarnings(as_latentfim(run))))

# Three subjects' samples after one dose of 100.
single_doses <- function(times = c(0.5, 2, 7), ...) {
  rows <- data.frame(TIME = c(0, times), AMT = c(100, 0 * times), DV = c(0, 1 + 0 * times), ...)
  cbind(ID = rep(1:3, each = nrow(rows)), rows)
}

# The amounts of the linear system with this matrix of rates, a row for each time.
linear_amounts <- function(rates, start, times) {
  parts <- eigen(rates)
  weights <- solve(parts$vectors, start)
  t(vapply(times, \(t) Re(drop(parts$vectors %*% (weights * exp(parts$values * t)))), start))
}
