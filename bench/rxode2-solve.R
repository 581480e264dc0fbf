# Run by bench/rxode2.R, in an R that has rxode2. The arguments are files that each hold a model's
# code and its data sets. Each gets rxode2's predictions for the samples in a file beside it.
files <- commandArgs(TRUE)
compiled <- file.path(dirname(files[[1]]), "compiled")
dir.create(compiled, showWarnings = FALSE)
options(rxode2.compile.O = "0", rxode2.cache.directory = compiled)
rxode2::setRxThreads(1)

#' rxode2's results for the samples
#' @param model,data rxode2's model, and a data frame.
#' @param ... Passed to `rxSolve()`.
solve_samples <- function(model, data, ...) {
  solved <- rxode2::rxSolve(
    model,
    events = cbind(data, ROW = seq_len(nrow(data))),
    ...,
    keep = "ROW",
    returnType = "data.frame",
    addDosing = FALSE,
    atol = 1e-10,
    rtol = 1e-10,
    ssAtol = 1e-9,
    ssRtol = 1e-9,
    maxsteps = 1e6
  )
  solved[match(which(data$EVID == 0), solved$ROW), ]
}

#' A function that gives a model's predictions for a data set
#' @param code String.
predictor <- function(code) {
  model <- rxode2::rxode2(eval(str2lang(code)))
  if (!grepl("linCmt", code)) {
    return(function(data) solve_samples(model, data)$ipredSim)
  }
  # With an endpoint, rxode2 5.0.1 gives f() and alag() of linCmt() to the wrong compartment.
  endpoints <- model$predDf
  plain <- rxode2::rxode2(paste(model$lstChr[-endpoints$line], collapse = "\n"))
  predict_subject <- function(data) {
    is_sample <- data$EVID == 0
    endpoint <- data$DVID[is_sample]
    if (is.null(endpoint)) {
      endpoint <- if (nrow(endpoints) > 1) match(data$CMT[is_sample], endpoints$cmt) else 1
    }
    data$CMT <- if (!is.null(data$CMT)) replace(data$CMT, is_sample, NA)
    data$DVID <- NULL
    solved <- as.matrix(solve_samples(plain, data, params = model$theta)[endpoints$var])
    solved[cbind(seq_len(nrow(solved)), endpoint)]
  }
  # With a lag, it also lets one subject's amounts in linCmt() pass to the next.
  function(data) unlist(lapply(split(data, data$ID), predict_subject), use.names = FALSE)
}

or_message <- function(value) {
  tryCatch(suppressMessages(suppressWarnings(value)), error = conditionMessage)
}

for (file in files) {
  case <- readRDS(file)
  answers <- as.list(rep("rxode2 crashed", length(case$data)))
  saveRDS(answers, paste0(file, ".answers"))
  predict <- or_message(predictor(case$code))
  for (k in seq_along(answers)) {
    answers[[k]] <- if (is.character(predict)) predict else or_message(predict(case$data[[k]]))
    saveRDS(answers, paste0(file, ".answers"))
  }
}
