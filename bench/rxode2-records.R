# Random dosing records for a model of bench/rxode2-models.R.

#' Rows with every dosing column
#' @param ... The columns that are not zero.
new_rows <- function(...) {
  rows <- data.frame(...)
  items <- c("TIME", "EVID", "AMT", "CMT", "RATE", "DUR", "II", "ADDL", "SS", "DVID")
  rows[setdiff(items, names(rows))] <- 0
  rows[items]
}

#' A dose: a bolus or any kind of infusion, perhaps repeated, at steady state or with a reset
#' @param time Number.
#' @param model List from `random_model()`.
random_dose <- function(time, model) {
  target <- pick(1, sample(length(model$compartments), 1))
  dose <- new_rows(TIME = time, EVID = 1, AMT = pick(40, 75, 100), CMT = target)
  routes <- c("rate"[model$rate[[target]]], "dur"[model$dur[[target]]])
  switch(
    pick("bolus", "bolus", "bolus", "RATE", "DUR", routes, routes),
    RATE = dose$RATE <- pick(17, 45),
    DUR = dose$DUR <- pick(0.8, 3.3),
    rate = dose[[pick("RATE", "RATE", "DUR")]] <- -1,
    dur = dose[[pick("RATE", "RATE", "DUR")]] <- -2
  )
  dose$ADDL <- pick(0, 0, 0, 1, 3, 15)
  dose$SS <- if (chance(0.15)) pick(1, 1, 1, if (time > 0) 2) else 0
  dose$II <- if (dose$ADDL > 0 || dose$SS > 0) pick(6, 8, 12) else 0
  dose$EVID <- if (time > 0 && chance(0.15)) 4 else 1
  dose
}

#' A row that resets the system, changes or empties a compartment, or only brings covariates
#' @inheritParams random_dose
random_event <- function(time, model) {
  target <- sample(length(model$compartments), 1)
  switch(
    pick("reset", "other", "replace", "multiply", if (!any(model$closed)) "off"),
    reset = new_rows(TIME = time, EVID = 3),
    other = new_rows(TIME = time, EVID = 2),
    replace = new_rows(TIME = time, EVID = 5, AMT = 30, CMT = target),
    multiply = new_rows(TIME = time, EVID = 6, AMT = 0.5, CMT = target),
    off = new_rows(TIME = time + c(0, pick(0, 2.9)), EVID = 2, CMT = c(-target, target))
  )
}

#' A covariate that is constant or changes, and may have gaps
#' @param values Numbers to draw from.
#' @param count Number of rows.
#' @param may_vary Flag.
random_covariate <- function(values, count, may_vary) {
  spells <- cumsum(stats::runif(count) < 0.3 * may_vary) + 1
  values <- sample(values, max(spells), TRUE)[spells]
  # rxode2 5.0.1 does not fill in a subject's first row.
  replace(values, if (chance(0.25)) sample(2:count, 2), NA)
}

#' One subject's rows
#' @inheritParams random_dose
#' @param may_vary Flag: covariates may change.
random_subject <- function(model, may_vary) {
  times <- sample(seq(1.25, 40, by = 1.5), 4)
  times[[2]] <- if (chance(0.1)) pick(times[-2]) else times[[2]]
  doses <- lapply(c(pick(0, 0, 0, 2), times[seq_len(sample(0:2, 1))]), random_dose, model)
  events <- lapply(times[3:4][stats::runif(2) < 0.2], random_event, model)
  sampled <- c(round(stats::runif(7, 0, 48), 1) + 0.03, if (chance(0.2)) doses[[1]]$TIME)
  sampled <- c(sampled, if (chance(0.05)) 24)
  samples <- new_rows(TIME = sampled, DVID = sample(length(model$endpoints), length(sampled), TRUE))
  # A sample at a dose's time is listed after it, and sometimes before.
  rows <- do.call(rbind, c(doses, events, list(samples)))
  rows <- rows[order(rows$TIME, if (chance(0.15)) rows$EVID != 0 else rows$EVID == 0), ]
  if (chance(0.1)) {
    again <- rbind(transform(random_dose(0, model), EVID = 4), new_rows(TIME = c(1.1, 7), DVID = 1))
    rows <- rbind(rows, again)
  }
  rows$WT <- random_covariate(c(52, 64, 70, 77, 95), nrow(rows), may_vary)
  rows$SCORE <- random_covariate(c(-1.5, -0.5, 0.3, 0.5, 1.5, 2.5), nrow(rows), may_vary)
  rows$SEX <- pick(0, 1)
  rows
}

#' A data set of one or two subjects, in one of the layouts that rxode2 reads
#' @inheritParams random_dose
random_records <- function(model) {
  may_vary <- chance(0.4)
  subjects <- lapply(seq_len(pick(1, 1, 2)), \(id) cbind(ID = id, random_subject(model, may_vary)))
  data <- do.call(rbind, subjects)
  data[names(model$columns)] <- as.list(model$columns)
  is_sample <- data$EVID == 0
  if (length(model$endpoints) == 1 || chance(0.5)) {
    data$CMT[is_sample] <- length(model$compartments) + data$DVID[is_sample]
    data$DVID <- NULL
  }
  if (length(model$endpoints) == 1) {
    data$CMT[is_sample] <- NA
  }
  # After `linCmt()`, rxode2 does not find an endpoint by its name in `CMT`.
  names <- c(model$compartments, if (!any(model$closed)) model$endpoints)
  if (chance(0.2) && all(data$CMT %in% c(NA, seq_along(names)))) {
    data$CMT <- names[data$CMT]
  }
  if (chance(0.05)) {
    data$TINF <- 2 * (data$EVID == 1)
  }
  if (chance(0.1) && is.numeric(data$CMT) && all(data$CMT[!is_sample] %in% 0:1)) {
    data$ADM <- 2 * (data$EVID == 1)
    data$CMT <- if (is.null(data$DVID) && length(model$endpoints) > 1) data$CMT
  }
  is_unused <- vapply(data, function(values) all(values %in% 0), NA)
  data <- data[!(is_unused & names(data) %in% c("RATE", "DUR", "II", "ADDL", "SS"))]
  `rownames<-`(data, NULL)
}
