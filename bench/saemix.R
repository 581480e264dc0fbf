# Fits the examples on the help pages of saemix's data sets with both packages. saemix must be
# installed; its pages are read from there.
source("bench/common.R")
suppressMessages(library(saemix))
grDevices::pdf(NULL)

#' The models and data that a help page's example gives to `saemix()`
#' @param page String: the Rd file's name.
examples_of <- function(page) {
  file <- tempfile()
  tools::Rd2ex(tools::Rd_db("saemix")[[page]], file)
  found <- list()
  scope <- new.env()
  scope$saemix <- function(model, data, ...) {
    found[[length(found) + 1]] <<- list(model = model, data = data)
    stop("only the arguments were wanted")
  }
  # The lines after a fit fail, since there is none.
  if (file.exists(file)) {
    for (line in parse(file)) {
      try(quietly(eval(line, scope)), silent = TRUE)
    }
  }
  stats::setNames(found, sprintf("%s %d", sub("[.].*", "", page), seq_along(found)))
}

pages <- grep(
  "^(theo|PD1|cow|oxboys|yield|toenail|lung|rapi|epilepsy)[.]saemix",
  names(tools::Rd_db("saemix")),
  value = TRUE
)
examples <- unlist(lapply(pages, examples_of), recursive = FALSE)

# Two data sets have no example of their own. PD2 takes PD1's model, and knee a proportional-odds
# one.
data(PD2.saemix, knee.saemix)
examples$PD2 <- examples$`PD1 2`
examples$PD2$data <- quietly(saemixData(
  PD2.saemix,
  name.group = "subject",
  name.predictors = "dose",
  name.response = "response",
  name.covariates = "gender"
))
proportional_odds <- function(psi, id, xidep) {
  cut <- psi[id, 1] + psi[id, 5] * xidep[, 2]
  below <- 0
  chance <- 0
  for (score in 1:5) {
    up_to <- if (score < 5) plogis(cut) else 1
    chance <- chance + (xidep[, 1] == score) * (up_to - below)
    below <- up_to
    if (score < 4) cut <- cut + psi[id, score + 1]
  }
  log(chance)
}
examples$knee <- quietly(list(
  model = saemixModel(
    proportional_odds,
    t(c(first = 0, gap2 = 0.2, gap3 = 0.6, gap4 = 3, slope = 0.2)),
    modeltype = "likelihood",
    transform.par = c(0, 1, 1, 1, 1),
    covariance.model = diag(c(1, 0, 0, 0, 1))
  ),
  data = saemixData(
    knee.saemix,
    name.group = "id",
    name.predictors = c("y", "time"),
    name.response = "y"
  )
))

report(
  "saemix's examples",
  Map(
    function(name, example) {
      # Copying `psi` element by element defeats the tracing, so the function has to be called.
      opaque <- example$model
      opaque@model <- function(psi, id, xidep) {
        example$model@model(matrix(psi[seq_along(psi)], nrow(psi)), id, xidep)
      }
      results <- race(
        list(
          traced = function(round) fit_mixed(example$model, example$data),
          called = function(round) fit_mixed(opaque, example$data),
          saemix = function(round) run_saemix(example$model, example$data, round)
        ),
        rounds = 3
      )
      fits <- lapply(results, function(result) result$values[[1]])
      stopifnot(startsWith(fits$traced$path, "traced"), startsWith(fits$called$path, "called"))
      best <- c(logLik(fits$traced))
      list(
        example = name,
        `saemix (s)` = results$saemix$seconds,
        `traced, times faster` = results$saemix$seconds / results$traced$seconds,
        `called, times faster` = results$saemix$seconds / results$called$seconds,
        `log-likelihood` = sprintf("%.2f", best),
        `called, less that` = sprintf("%.2f", logLik(fits$called) - best),
        `at saemix's estimates, less that` = sprintf(
          "%.2f",
          logLik(quietly(as_latentfim(fits$saemix))) - best
        )
      )
    },
    names(examples),
    examples
  )
)
