displayName: turnstr
summary: Does as the answer to a turnstr check says.
type: middleware
import: turnstr
testData: {}
