# Random models in nlmixr2's language, with random dosing records, against the real rxode2.
#
#   RXODE2_RSCRIPT  an Rscript that has rxode2 and a compiler; conda-forge has r-rxode2
#   RXODE2_CACHE    a folder outside the checkout that keeps rxode2's answers between runs
#   RXODE2_SEEDS    the models' seeds, such as 1:100, the default; each model gets 20 data sets
#   RXODE2_SAMPLE   a file for a sample of the cases, as in tests/testthat/fixtures/rxode2.rds
#
# It fails if any prediction differs without an error or a warning that names the cause.
source("bench/common.R")
source("bench/rxode2-cases.R")

#' Have the other R solve some cases
#' @param files Character.
run_rxode2 <- function(files) {
  rscript <- Sys.getenv("RXODE2_RSCRIPT", "Rscript")
  # It must find its own compilers, and none of this R's packages.
  path <- paste0("PATH=", shQuote(paste0(dirname(Sys.which(rscript)), ":", Sys.getenv("PATH"))))
  Sys.unsetenv(grep("^(R_|LD_LIBRARY_PATH)", names(Sys.getenv()), value = TRUE))
  system2(rscript, shQuote(c("bench/rxode2-solve.R", files)), stdout = FALSE, env = path)
}

#' rxode2's predictions, or its error messages, by case and data set
#' @param cases List from `random_case()`.
rxode2_answers <- function(cases) {
  cache <- Sys.getenv("RXODE2_CACHE", tempdir())
  dir.create(cache, showWarnings = FALSE, recursive = TRUE)
  files <- vapply(cases, FUN.VALUE = "", function(case) {
    scratch <- file.path(cache, "case")
    saveRDS(case, scratch, compress = FALSE)
    file <- file.path(cache, tools::md5sum(scratch))
    file.rename(scratch, file)
    file
  })
  answers <- paste0(files, ".answers")
  # rxode2 may crash, and then goes on from the next case.
  while (!all(file.exists(answers))) {
    wanted <- !file.exists(answers)
    run_rxode2(files[wanted])
    if (!any(file.exists(answers[wanted]))) {
      stop("rxode2 did not run. Set RXODE2_RSCRIPT to an Rscript that has it.")
    }
  }
  lapply(answers, readRDS)
}

#' How latentfim's predictions for one data set compare with rxode2's
#' @param code String.
#' @param data Data frame.
#' @param wanted Numbers, or rxode2's error message.
#' @return Character: the `outcome`, and the `cause` that latentfim named.
compare <- function(code, data, wanted) {
  if (!is.numeric(wanted) || anyNA(wanted)) {
    return(c(outcome = "rxode2 gives no answer", cause = ""))
  }
  causes <- character()
  note <- function(condition) {
    causes <<- c(causes, class(condition)[[1]])
    tryInvokeRestart("muffleWarning")
  }
  found <- tryCatch(
    withCallingHandlers(
      suppressMessages(simulate(as_mixed_model(eval(str2lang(code))), seed = 1, data = data)),
      latentfim_warning = note
    ),
    latentfim_error = identity
  )
  if (inherits(found, "error")) {
    return(c(outcome = "refused", cause = class(found)[[1]]))
  }
  errors <- abs(found[[1]][data$EVID == 0] - wanted) / (abs(wanted) + 0.01 * max(abs(wanted), 1))
  # A warning that a column is unread claims no difference from rxode2, so it excuses none.
  causes <- setdiff(causes, "latentfim_warning_unused_column")
  outcome <- if (isTRUE(all(errors < 1e-4))) {
    if (length(causes)) "agrees, with a warning" else "agrees"
  } else {
    if (length(causes)) "differs, with a warning" else "differs in silence"
  }
  c(outcome = outcome, cause = c(causes, "")[[1]])
}

#' For each of the first 50 models, the longest data set that agrees, with rxode2's predictions
#' @param results Data frame.
#' @param seeds,cases,answers By model.
sample_cases <- function(results, seeds, cases, answers) {
  agreed <- results[results$outcome == "agrees", ]
  lapply(utils::head(split(agreed, agreed$seed), 50), function(of_model) {
    k <- match(of_model$seed[[1]], seeds)
    set <- of_model$set[[which.max(vapply(cases[[k]]$data[of_model$set], nrow, 0))]]
    list(code = cases[[k]]$code, data = cases[[k]]$data[[set]], predictions = answers[[k]][[set]])
  })
}

seeds <- eval(str2lang(Sys.getenv("RXODE2_SEEDS", "1:100")))
cases <- lapply(seeds, random_case)
answers <- rxode2_answers(cases)
results <- Map(seeds, cases, answers, f = function(seed, case, wanted) {
  data.frame(
    seed,
    set = seq_along(wanted),
    do.call(rbind, Map(compare, case$code, case$data, wanted))
  )
})
results <- do.call(rbind, results)
counts <- stats::aggregate(list(cases = results$seed), results[c("cause", "outcome")], length)
report("Predictions against rxode2's", split(counts[c(2, 1, 3)], seq_len(nrow(counts))))
if (nzchar(Sys.getenv("RXODE2_SAMPLE"))) {
  saveRDS(
    sample_cases(results, seeds, cases, answers),
    Sys.getenv("RXODE2_SAMPLE"),
    compress = "xz"
  )
}
silent <- results[results$outcome == "differs in silence", ]
if (nrow(silent)) {
  stop("These seeds and data sets differ: ", toString(paste0(silent$seed, "/", silent$set)))
}
