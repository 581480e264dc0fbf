# What the benchmarks share. Run them from the top of the checkout, with bench/run.
library(latentfim)
source("tests/testthat/helper-settings.R")

#' The value of some code, without its output, messages and warnings
#' @param code Expression.
quietly <- function(code) {
  utils::capture.output(value <- suppressMessages(suppressWarnings(code)))
  value
}

#' Time contenders in turn, round after round, so that a busy moment slows them alike
#' @param contenders Named list of functions of the round's number.
#' @param rounds Number, after one that warms up.
#' @return List, by contender, of the median `seconds` and the `values` of each round.
race <- function(contenders, rounds = 7) {
  laps <- lapply(0:rounds, function(round) {
    lapply(contenders, function(contender) {
      gc()
      set.seed(round)
      quietly({
        started <- Sys.time()
        value <- contender(round)
        list(seconds = as.double(Sys.time() - started, units = "secs"), value = value)
      })
    })
  })[-1]
  lapply(stats::setNames(nm = names(contenders)), function(name) {
    own <- lapply(laps, `[[`, name)
    list(
      seconds = stats::median(vapply(own, `[[`, 0, "seconds")),
      values = lapply(own, `[[`, "value")
    )
  })
}

#' Print a Markdown table
#' @param title String.
#' @param rows List of named lists.
report <- function(title, rows) {
  line <- function(cells) cat("|", paste(cells, collapse = " | "), "|\n")
  cat("\n###", title, "\n\n")
  line(names(rows[[1]]))
  line(rep("---", length(rows[[1]])))
  for (row in rows) {
    line(vapply(
      row,
      function(cell) {
        format(if (is.double(cell)) signif(cell, 3) else cell, big.mark = ",", scientific = FALSE)
      },
      ""
    ))
  }
}

#' saemix's default fit, without its files and plots
#' @param model,data saemix's objects.
#' @param seed Number.
run_saemix <- function(model, data, seed) {
  saemix::saemix(
    model,
    data,
    list(
      seed = seed + 1,
      print = FALSE,
      save = FALSE,
      save.graphs = FALSE,
      displayProgress = FALSE,
      fim = model@modeltype == "structural"
    )
  )
}
